"""`Model`: a law's parameters, their priors, and one sample. All that lies outside ``models/`` asks this.

What only some models have is an optional protocol, declared beside the caller that asks for it.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from bvpareto_bayes.errors import BvparetoWarning, warn
from bvpareto_bayes.models.covariates.links import Link
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.estimate import Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.parameters import Parameter, Values, labelled_components
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target

CHOICE = "model"
"""The variable of an average's posterior that says which of its alternatives each draw is from."""


class Model(Protocol):
    """Each kind is a frozen dataclass that gives the abstract methods. The others suit most, and may be replaced."""

    sample: Sample
    priors: PriorSet
    terms: Terms
    """Its covariates. With any, its own parameters are those at the mean of the terms."""
    notes: tuple[str, ...]
    """What was decided on the user's behalf."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", self.terms.over(self.sample))

    @property
    @abstractmethod
    def name(self) -> str:
        """The family."""

    @property
    def names(self) -> tuple[str, ...]:
        """The margins of its law."""
        return self.sample.columns

    @property
    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Those that are estimated: its own, and then the effects of its terms."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, list[str]]:
        """The labels along each of their dimensions."""

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable of a posterior."""
        own = {name: each.dims for name, each in self.parameters.items() if name not in self.terms.parameters}
        own |= {CHOICE: ()} if len(self.alternatives()) > 1 else {}
        return own | {name: each.dims for name, each in self.terms.parameters.items()}

    @property
    @abstractmethod
    def links(self) -> dict[str, Link]:
        """The parameters that can take covariates."""

    def alternatives(self) -> list[Self]:
        """The models that it is the average of, at equal prior odds; or itself alone."""
        return [self]

    @abstractmethod
    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        """Under the given priors, and the defaults for the rest."""

    def with_sample(self, sample: Sample) -> Self:
        return replace(self, sample=sample)  # type: ignore[type-var]

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """What a result must keep of it, besides the fields above; with the ``format``, if that needs a later one."""

    @abstractmethod
    def law(self, values: Values) -> Law:
        """The distribution at a batch of values of the parameters. With terms, it is `Mixed` over the rows."""

    def by_row(self, law: Law) -> Law:
        """The law of each row, by draw and row."""
        return self.terms.by_row(law, lambda own: own[:, None])

    @np.errstate(all="ignore")
    def pointwise(self, law: Law) -> np.ndarray:
        """Each row's log likelihood, by draw and row."""
        return self.by_row(law).logprob(self.sample.values, self.sample.recorded)

    @abstractmethod
    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[Target]":
        """The compiled posteriors of its independent parts, or without ``priors`` their likelihoods.

        ``collapse`` integrates out of a posterior what can be.
        """

    def joined(self, parts: list[Values]) -> Values:
        """The posterior's variables, from the draws of each of its `targets`."""
        return parts[0]

    @abstractmethod
    def pymc(self) -> "pm.Model": ...

    @abstractmethod
    def start(self) -> Values:
        """Values under which every row is possible."""

    @property
    def is_smooth(self) -> bool:
        """Whether gradients say all that there is to know of the likelihood."""
        return True

    @abstractmethod
    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        """It warns of nothing: its findings are in the result."""


AnyModel = TypeVar("AnyModel", bound=Model)


class Kind(Protocol):
    """The class of a family's `Model`, which makes one."""

    title: str
    """The kind, in a sentence."""
    observed: str
    """The name of the rows, in ``observed_data`` and in the PyMC model alike."""
    options: tuple[str, ...]
    """The options that it takes, besides those of every model."""
    power_tails: bool
    """It takes every margin to be heavy-tailed."""
    remedy: str
    """What to try if it does not fit."""

    def prepare(self, data: Table, family: str, options: FitOptions) -> Model:
        """The model of a user's data, with no terms but those that it derives. It raises every doubt of them."""

    def following(self, options: FitOptions) -> tuple[str, ...]:
        """What takes a bare formula, so that the columns' level and spread follow it."""

    def restore(self, sample: Sample, priors: PriorSet, stored: Mapping[str, Any]) -> Model:
        """The inverse of `Model.stored`."""

    def estimators(self) -> tuple[str, ...]:
        """Its methods of `mle`, besides the direct search."""


class Measure(NamedTuple):
    """What a likelihood is a density with respect to.

    Attributes
    ----------
    singular
        Exact rows can lie on a line.
    tied
        The rows whose density is by length along it.
    free
        What the measure of the evidence depends on, where the data fixed that line.
    lacking
        Why there is no likelihood at all.
    classes
        The levels below the thresholds between which the evidence counts the values, though the likelihood does not.
    """

    singular: bool = False
    tied: np.ndarray | bool = False
    free: object = None
    lacking: str | None = None
    classes: tuple[tuple[float, ...], ...] = ()


def occasional(model: Model) -> Values:
    """The parameters that only some of an average's alternatives have, each with a value that it may take."""
    found = Values()
    for each in model.alternatives():
        if names := [name for name in each.parameters if name not in model.parameters]:
            found |= {name: x for name, x in each.start().items() if name in names}
    return found


def components(model: Model) -> dict[str, str]:
    """Each scalar's label, and the variable that it is of."""
    return labelled_components(model.dims, model.coords)


def scalars(model: Model, posterior: Values) -> Iterator[tuple[str, np.ndarray]]:
    """The label of each of the `components` that has a mean, and its draws by chain and draw."""
    for name, dims in model.dims.items():
        if name != CHOICE:
            draws, labels = posterior[name], labelled_components({name: dims}, model.coords)
            yield from zip(labels, np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0).copy(), strict=True)


def noted(model: AnyModel, note: str, warning: type[BvparetoWarning] | None = None) -> AnyModel:
    """The model with one more note, which may be a warning too."""
    if warning:
        warn(note, warning)
    return replace(model, notes=(*model.notes, note))  # type: ignore[type-var]


@runtime_checkable
class SelfDescribing(Protocol):
    def margin_lines(self) -> list[str]:
        """What a reader must know of its margins, besides their thresholds."""


def threshold_lines(model: Model) -> list[str]:
    """Each threshold that censors, with what it leaves above; and the years that were observed."""
    sample, lines = model.sample, model.margin_lines() if isinstance(model, SelfDescribing) else []
    lines += [f"record: {sample.calendar.line(sample.rows)}"] if sample.calendar else []
    if sample.floor is None:
        return lines
    above = np.sum((sample.typical > sample.row_floors) & ~sample.absent, axis=0)
    levels = (
        f"{name} > {level:,.7g} ({n:,} rows)" for name, level, n in zip(model.names, sample.floor, above, strict=True)
    )
    text = "; ".join(levels) if len(above) <= MANY else f"each leaves {above.min():,} to {above.max():,} rows above it"
    return [
        f"threshold: {text}" + ", at the mean of the terms" * (sample.floor_by_row is not None),
        *lines,
    ]
