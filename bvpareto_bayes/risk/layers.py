"""The terms of a layer of reinsurance, and a programme of several, as a user lists them."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.support.arguments import listed, one_number, whole_number
from bvpareto_bayes.support.types import Table

Layers: TypeAlias = "Sequence[Mapping[str, Any]] | Table"


class Layer(NamedTuple):
    """Of each row it pays up to ``limit``; and of a year's such payments, up to ``cover`` above the ``deductible``.

    Attributes
    ----------
    restored
        How much of the cover comes from reinstatements.
    words, terms, name
        Its place, such as ``10 xs 5``; its other terms; and its label in a table.
    """

    attachment: float
    limit: float
    deductible: float
    cover: float
    restored: float
    share: float
    words: str
    terms: str
    name: str

    @property
    def is_aggregate(self) -> bool:
        return self.deductible > 0 or self.cover < np.inf

    def paid(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x - self.attachment, 0, self.limit)

    def recovered(self, total: np.ndarray) -> np.ndarray:
        return np.clip(total - self.deductible, 0, self.cover)


def _width(name: str, limit: float | None) -> float:
    unlimited = limit is None or (isinstance(limit, float) and limit == np.inf)
    return np.inf if unlimited else one_number(name, limit, positive=True)


def layer_of(
    attachment: Any = "blank",
    limit: float | None = None,
    aggregate_deductible: float | None = None,
    aggregate_limit: float | None = None,
    reinstatements: int | None = None,
    share: float = 1.0,
    name: str = "",
) -> Layer:
    """From a user's terms."""
    start, width = one_number("attachment", attachment), _width("limit", limit)
    kept = one_number("aggregate_deductible", aggregate_deductible or 0, least=0)
    cover, count = _width("aggregate_limit", aggregate_limit), 0
    words = f"{'unlimited' if width == np.inf else f'{width:,.10g}'} xs {start:,.10g}"
    terms = f", aggregate deductible {kept:,.10g}" * bool(kept) + f", aggregate limit {cover:,.10g}" * (cover < np.inf)
    if reinstatements is not None:
        if cover < np.inf or width == np.inf:
            raise OptionError(
                "reinstatements set the aggregate limit from the layer's. Give limit, and no aggregate_limit."
            )
        count = whole_number("reinstatements", reinstatements, 0)
        cover, terms = (count + 1) * width, f"{terms}, {count} reinstatement{'s' * (count != 1)}"
    if not 0 <= one_number("share", share) <= 1:
        raise OptionError(f"share must lie between 0 and 1 (0.6 for 60%), not {share!r}.")
    words = f"{100 * share:.4g}% of " * bool(share < 1) + words
    most = width if width < np.inf else kept + cover  # No row is paid more than uses up the year's cover.
    return Layer(start, most, kept, cover, count and count * width, share, words, terms, str(name) or words + terms)


_KEYS = inspect.signature(layer_of).parameters


def layers_in(given: Layers) -> list[Layer]:
    """From mappings, a frame or a file. A blank cell is a term that the layer lacks."""
    rows, found = listed(given), []
    if not all(isinstance(row, Mapping) and not any(map(np.ndim, row.values())) for row in rows):
        rows = as_table(given).to_dict("records")
    for k, row in enumerate(rows, 1):
        terms = {str(key).lower().replace(" ", "_"): x for key, x in row.items() if not pd.isna(x)}
        terms = {key: int(x) if isinstance(x, float) and x.is_integer() else x for key, x in terms.items()}
        try:
            for key in terms:
                one_of("key", key, _KEYS)
            found.append(layer_of(**terms))
            one_number("attachment", terms["attachment"], least=0)
        except OptionError as error:
            raise OptionError(f"In layer {terms.get('name', k)}: {error}") from None
    if not found:
        raise OptionError("Give at least one layer, like [{'attachment': 500_000, 'limit': 1_000_000}].")
    for start, _, share in _bands(found):
        if share < 0:
            names = " and ".join(x.name for x in found if x.attachment <= start < x.attachment + x.limit)
            raise OptionError(
                f"The layers {names} overlap, and pay {1 - share:.0%} of a loss above {start:,.10g}. A limit is a "
                "layer's width, and not its top. Layers that lie side by side each need a share."
            )
    return found


def _bands(layers: Sequence[Layer]) -> list[tuple[float, float, float]]:
    """Each stretch of a loss between the layers' ends: its start, its width, and the share that no layer takes."""
    starts, limits, shares = np.transpose([(x.attachment, x.limit, x.share) for x in layers])
    ends = np.vectorize(lambda x: float(f"{x:.12g}"))([starts, starts + limits])
    edges = np.unique([0, *ends.flat, np.inf])
    taken = ((ends[0] <= edges[:-1, None]) & (edges[:-1, None] < ends[1])) @ shares
    return list(zip(edges[:-1], np.diff(edges), np.round(1 - taken, 9), strict=True))


def retained(layers: Sequence[Layer], x: np.ndarray) -> np.ndarray:
    """What is kept of each row, before aggregate terms. Subtraction would lose it in rounding, for the largest rows."""
    return np.minimum(x, 0) + sum(share * np.clip(x - start, 0, width) for start, width, share in _bands(layers))
