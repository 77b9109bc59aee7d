"""`Model`: a sample, a law's parameters, and their priors. All that lies outside ``models/`` asks this class."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from bvpareto_bayes.errors import BvparetoWarning, MethodError, OptionError, warn
from bvpareto_bayes.models.covariates.terms import Link, Terms
from bvpareto_bayes.models.estimate import Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.parameters import Parameter, Values, labelled_components
from bvpareto_bayes.models.prior_sets import PriorSet, log_density
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.priors import Gamma, GammaDirichlet, LogNormal, Prior
from bvpareto_bayes.records.replicates import Measured, Records, check_replicate, replicated
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target

CHOICE = "model"
"""The variable of an average that says which of its alternatives each draw is from."""

ADDED = "added_error"
"""The statistic that says how many of its `Model.added_errors` each draw of a result shows."""

POWERS = {"sigma": 1, "mu": 1, "beta": -1}
"""Of the data's unit, in that of each parameter which has one."""

Run = Callable[["Model", Settings, np.random.Generator], Draws]
"""Samples a model by the method of the settings."""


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


class View(NamedTuple):
    """An expert's ``prior`` of the level that a column exceeds once in a period, and so a row with a probability."""

    column: int
    period: float
    probability: float
    prior: Prior

    def subject(self, model: "Model") -> str:
        return f"return level of {model.names[self.column]} at {self.period:,g}"


class Model(ABC):
    """Each kind is a frozen dataclass that gives the abstract methods. It may replace the others."""

    title: ClassVar[str]
    """The kind, in a sentence."""

    options: ClassVar[tuple[str, ...]]
    """The options that it takes, besides those of every model."""

    shapes: ClassVar[tuple[str, ...]] = ()
    """What the groups of a bare formula are pooled in, besides what follows it."""

    observed: ClassVar = "x"
    """The name of the rows, in ``observed_data`` and in the PyMC model alike."""

    remedy: ClassVar = ""
    """What to try if it does not fit."""

    power_tails: ClassVar = True
    """It takes every margin to be heavy-tailed. If not, the values below its thresholds are the sample's own."""

    sample: Sample
    priors: PriorSet
    terms: Terms
    """Its covariates. With any, its own parameters are those at the mean of the terms."""
    notes: tuple[str, ...]
    """What was decided on the user's behalf."""
    views: tuple[View, ...] = ()
    """Their densities multiply its posterior."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", self.terms.over(self.sample))

    # Making and storing one

    @classmethod
    def prepare(cls, data: Table, family: str, options: FitOptions) -> "Model":
        """The model of a user's data, with no terms but those that it derives. It raises every doubt of them."""
        raise TypeError(f"A {cls.__name__} is made by the class of its family.")

    @classmethod
    def following(cls, options: FitOptions) -> tuple[str, ...]:
        """What takes a bare formula, so that the columns' level and spread follow it."""
        return ("sigma",)

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """What a result must keep of it, besides the fields above."""

    @classmethod
    def restore(cls, sample: Sample, priors: PriorSet, stored: Mapping[str, Any]) -> "Model":
        """The inverse of `stored`."""
        raise TypeError(f"A {cls.__name__} is made by the class of its family.")

    @classmethod
    def of_draws(cls, words: Sequence[str], sample: Sample, values: Values, known: Values) -> "Model":
        """That of a user's own PyMC model, without priors or terms. ``words`` are those of its `FamilyRV`.

        ``values`` are the draws of the parameters and their effects. ``known`` are the parameters that follow no random
        variable, with a first axis for the rows, whose length is 1 unless they vary.
        """
        raise TypeError(f"A {cls.__name__} is made by the class of its family.")

    def noted(self, note: str, warning: type[BvparetoWarning] | None = None) -> Self:
        """The model with one more note, which may be a warning too."""
        if warning:
            warn(note, warning)
        return replace(self, notes=(*self.notes, note))  # type: ignore[type-var]

    # What it is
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
        return own | self.terms.dims

    @property
    @abstractmethod
    def links(self) -> dict[str, Link]:
        """The parameters that can take covariates."""

    def alternatives(self) -> list[Self]:
        """The models that it is the average of, at equal prior odds; or itself alone."""
        return [self]

    def occasional(self) -> Values:
        """The parameters that only some of an average's alternatives have, each with a value that it may take."""
        found = Values()
        for each in self.alternatives():
            if names := [name for name in each.parameters if name not in self.parameters]:
                found |= {name: x for name, x in each.start().items() if name in names}
        return found

    def components(self) -> dict[str, str]:
        """Each scalar's label, and the variable that it is of."""
        return labelled_components(self.dims, self.coords)

    def scalars(self, posterior: Values) -> Iterator[tuple[str, np.ndarray]]:
        """The label of each of the `components` that has a mean, and its draws by chain and draw."""
        for name, dims in self.dims.items():
            if name != CHOICE:
                draws, labels = posterior[name], labelled_components({name: dims}, self.coords)
                yield from zip(labels, np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0).copy(), strict=True)

    @abstractmethod
    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        """Under the given priors, and the defaults for the rest."""

    def with_sample(self, sample: Sample) -> Self:
        return replace(self, sample=sample)  # type: ignore[type-var]

    def scaled(self, factor: float) -> Self:
        """In other units. Its parameters' values then change as `POWERS` says."""
        return self.with_sample(self.sample.scaled(factor))

    def scoring(self, sample: Sample) -> Self:
        """With some of its rows, or with new ones. Each has the likelihood that it would among the fitted ones."""
        return self.with_sample(sample)

    def of_rows(self, rows: np.ndarray) -> Self:
        return self.scoring(self.sample.take(rows))

    def thresholded(self, sample: Sample) -> Sample:
        """New rows, with all that its thresholds did to the fitted ones but drop some."""
        return sample

    def margin_lines(self) -> list[str]:
        """What a summary must say of its margins, besides their thresholds."""
        return []

    def threshold_lines(self) -> list[str]:
        """Each threshold that censors, with what it leaves above; and the years that were observed."""
        sample, lines = self.sample, self.margin_lines()
        lines += [f"record: {sample.calendar.line(sample.rows)}"] if sample.calendar else []
        if sample.floor is None:
            return lines
        above = np.sum(sample.exceeding, axis=0)
        levels = (
            f"{name} > {level:,.7g} ({n:,} rows)"
            for name, level, n in zip(self.names, sample.floor, above, strict=True)
        )
        text = (
            "; ".join(levels) if len(above) <= MANY else f"each leaves {above.min():,} to {above.max():,} rows above it"
        )
        return [
            f"threshold: {text}" + ", at the mean of the terms" * (sample.floor_by_row is not None),
            *lines,
        ]

    # Its law
    @abstractmethod
    def law(self, values: Values) -> Law:
        """The distribution at a batch of values of the parameters. With terms, it is `Mixed` over the rows."""

    def law_at(self, values: Values) -> Law:
        """`law`. A draw whose family lacks one of the `occasional` parameters has NaN for it, and gets any value."""
        usual = self.occasional()
        return self.law(values | {name: np.nan_to_num(values[name], nan=float(x)) for name, x in usual.items()})

    def by_row(self, law: Law) -> Law:
        """The law of each row, by draw and row."""
        return self.terms.by_row(law, lambda own: own[:, None])

    @np.errstate(all="ignore")
    def pointwise(self, law: Law) -> np.ndarray:
        """Each row's log likelihood, by draw and row."""
        return self.by_row(law).logprob(self.sample.values, self.sample.recorded)

    def replicate(self, law: Law, rng: np.random.Generator, recorded: bool = True) -> Records:
        """One data set for each draw; without ``recorded``, neither rounded nor censored."""
        return replicated(self.sample, self.by_row(law), rng, recorded)

    def measure(self) -> Measure:
        return Measure()

    # Sampling it

    @abstractmethod
    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[Target]":
        """The compiled posteriors of its independent parts, or without ``priors`` their likelihoods.

        ``collapse`` integrates out of a posterior what can be.
        """

    @property
    def added_errors(self) -> Values:
        """By parameter: the errors that its draws lack, of what the fit took as known. They change no law."""
        return {}

    @property
    def separate_fits(self) -> int:
        """How many fits share its effects out among them."""
        return 1

    def joined(self, parts: list[Values]) -> Values:
        """The posterior's variables, from the draws of each of its `targets`."""
        return parts[0]

    def with_derived(self, values: Values) -> Values:
        """The posterior's variables, from the draws of its `parameters`."""
        return values

    @abstractmethod
    def pymc(self) -> "pm.Model": ...

    def quick_pymc(self) -> "pm.Model":
        """A model with the posterior of `pymc` and its gradient, but perhaps no variable for the rows."""
        return self.pymc()

    @abstractmethod
    def start(self) -> Values:
        """Values under which every row is possible."""

    @property
    def is_smooth(self) -> bool:
        """Whether gradients say all that there is to know of the likelihood."""
        return True

    def for_method(self, method: str) -> tuple[Self, str]:
        """Itself, ready for a sampling method, and the method. It refuses one that does not hold for it."""
        if method == "marginal":
            raise MethodError(f"method='marginal' is for bivariate shock families, not {self.name}. Leave method out.")
        return self, method

    @property
    def lacks_density(self) -> str:
        """Why it has no one posterior density to work with, and so no exact fit; or nothing, if it has one."""
        return "pooled groups are fitted by expectation propagation" * bool(self.terms.pool)

    @property
    def cannot_pool(self) -> str:
        """Why its groups cannot be pooled, if they cannot."""
        return f"The groups of {self.title} cannot be pooled. Fit them as a tail."

    def tuned(self, steps: int, rng: np.random.Generator) -> Self:
        """With its priors tuned by empirical Bayes."""
        what = "models with covariates" if self.terms else self.title
        raise MethodError(f"empirical_bayes does not apply to {what}. Leave it out.")

    def sampled(self, settings: Settings, rng: np.random.Generator, run: Run) -> tuple[Self, Draws]:
        """Itself, in the form that the fit chooses, and its draws."""
        return self, run(self, settings, rng)

    # Estimating it

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        """Its methods of `mle`, besides the direct search."""
        return ()

    @abstractmethod
    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        """It warns of nothing: its findings are in the result."""

    def pivots(self, values: Values, prob: float) -> dict[str, tuple[float, float]]:
        """Confidence limits for the components whose estimates lie at an edge of the data, by label."""
        return {}

    @property
    def can_simulate(self) -> bool:
        """Whether the way that the data were censored is known, so that it can be repeated on new ones."""
        return not self.sample.marks

    def resampled(self, values: Values, parametric: bool, rng: np.random.Generator) -> Self:
        """The same model of a bootstrap sample: from the law at these values, or from the rows."""
        if parametric:
            law = self.law({name: value[None] for name, value in values.items()})
            sample = replace(self.sample, values=self.replicate(law, rng).values[0])
        else:
            sample = self.sample.take(rng.integers(self.sample.rows, size=self.sample.rows))
        check_replicate(sample)
        return replace(self, sample=sample)  # type: ignore[type-var]

    # Checking it

    @property
    def negative_dependence(self) -> bool:
        """Whether it can fit columns that move against each other."""
        return False

    def log_prior(self, name: str, x: np.ndarray) -> np.ndarray:
        """Of one parameter, by draw, up to a constant."""
        return log_density(self.priors[name], self.parameters[name].support, x)

    def discrepancies(self, law: Law, data: Records) -> Measured:
        """Its own measures of how far each data set lies from its draw."""
        return {}

    def unmodelled_ties(self) -> float | None:
        """The share of the rows on a tie line that the fit has passed over, if it could have."""
        return None

    def diverges(self, name: str, index: int, loss: str, power: float) -> bool:
        """Whether a component's expected loss is infinite by the priors' tails, which no finite draws would show."""
        prior = self.priors[name][min(index, len(self.priors[name]) - 1)] if name in self.priors else None
        heavy = isinstance(prior, LogNormal) or (isinstance(prior, Gamma | GammaDirichlet) and prior.rate < -power)
        return loss == "linex" and power < 0 and heavy

    def guide_line(self, law: Law) -> tuple[np.ndarray, np.ndarray, str] | None:
        """`Law.guide_line`, with what the data fix of it."""
        return law.guide_line()

    def above_thresholds(self, law: Law, steps: int, rng: np.random.Generator) -> list[tuple[np.ndarray, Self]] | None:
        """Ever higher thresholds, with the model of the rows above each; None if they follow no such model."""
        return None

    def first_tree(self) -> list[tuple[int, int]]:
        """The pairs of columns that it joins directly, if it has many."""
        return []

    def edge_probabilities(self, values: Values) -> dict[str, np.ndarray]:
        """Each family's share of some draws, by edge."""
        raise OptionError("This needs a vine: a tail family that was fitted to three or more columns.")

    # What its answers must say

    @property
    def is_of_maxima(self) -> bool:
        """Whether each row is the maximum of a year."""
        return False

    @property
    def kept_from(self) -> np.ndarray | None:
        """Where the rows that a threshold kept begin, if the law is of those rows alone."""
        return self.sample.threshold

    @property
    def joins_low_values(self) -> bool:
        """Whether it takes the tails' dependence to hold for the low values too, though the rows show their own."""
        return False

    def conditional_on(self, law: Law, given: Mapping[int, float]) -> str:
        """The entry points that the rows of a law of its own all exceed, unless the levels ``given`` imply them."""
        return ""

    def low_notes(self, law: Law, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        """What an answer about values above ``levels``, among those ``given``, owes to values that no row shows."""
        floor, origin, notes = self.sample.floor, np.median(law.origin, axis=0), []
        entries = lowest_entries(self.sample, len(self.names))
        if lowest := {j: t for j, t in entries.items() if t > max(origin[j], given.get(j, -np.inf))}:
            where = exceeding(self.names, lowest)
            notes.append(f"It is of the underlying values, and extrapolates below every entry point ({where}).")
        if floor is not None and (not levels or any(x < floor[j] for j, x in levels.items())):
            notes.append("Below the threshold it extrapolates, since the values there were censored.")
        return notes
