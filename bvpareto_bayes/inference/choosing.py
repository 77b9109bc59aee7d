"""What ``family="auto"`` stands for: a tail model, unless the arguments or the rows call for a common shock."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataWarning, InputError, collected
from bvpareto_bayes.inference.advice import misfits
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.estimate import DIRECT, Stopping
from bvpareto_bayes.models.model import Model, noted
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.support.limits import MAX_MARGINS

_OF_SHOCKS = {"alpha", "alpha_effect", "theta", "c"}
_OF_ANY_FAMILY = (None, "auto", "collapsed", "nuts", DIRECT)
_TIES = "Many rows lie exactly on one line: they are ties, which {} only imitates with strong dependence."


def usual_family(family: str, options: Mapping[str, Any]) -> str:
    """``"tail"`` for ``"auto"``, unless an argument belongs to the shock families, which then choose."""
    named = {name for key in ("priors", "covariates") if isinstance(options.get(key), Mapping) for name in options[key]}
    for_shocks = (
        any(options.get(name) is not None for name in ("loc", "scale", "below"))
        or options.get("empirical_bayes")
        or options.get("method") not in _OF_ANY_FAMILY
        or named & {*_OF_SHOCKS, "mu"}
    )
    return registry.TAIL if family == registry.AUTO and (options.get("margins") or not for_shocks) else family


def with_ties(tail: Model, prepare: Callable[[str], Model] | None) -> Model:
    """A tail model, with a word on any tie line; or a shock model that it may ``prepare``, if that fits the rows."""
    if tail.sample.margins > (MAX_MARGINS if prepare else 2) or not _has_tie_line(tail.sample):
        return tail
    note = _TIES.format(tail.name)
    if prepare is None:
        return noted(tail, f"{note} A common shock makes ties: try family='marshall-olkin'.", DataWarning)
    with suppress(InputError), collected():
        tied = prepare(registry.AUTO)
        values = tied.estimate(DIRECT, Stopping(1e-4, 2000)).values
        draws = {name: np.broadcast_to(x, (1, 40, *np.shape(x))) for name, x in values.items()}
        if all(np.isfinite(x).all() for x in values.values()) and not any(misfits(tied, draws)):
            return tied
    return noted(tail, f"{note} The family that has ties, marshall-olkin, does not fit these rows.")


def _has_tie_line(sample: Sample) -> bool:
    if sample.margins < 2:
        return False
    recordings = [grid.inspect(sample.observed(j)) for j in range(sample.margins)]
    return rivals.join(subsample(sample.complete, 500), recordings, None, None, anchors=(8, 120)) is not None
