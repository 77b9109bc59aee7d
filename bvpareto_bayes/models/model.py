"""`Model`: a law's parameters, their priors, and one sample. All that lies outside ``models/`` asks this."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from bvpareto_bayes.errors import BvparetoWarning, MethodError, warn
from bvpareto_bayes.models import prior_sets, replication
from bvpareto_bayes.models.estimate import Errors, Estimate, Stopping
from bvpareto_bayes.models.law import AnyLaw
from bvpareto_bayes.models.links import Link, Linked, Mover, unmoved
from bvpareto_bayes.models.parameters import Parameter, Values, labelled_components
from bvpareto_bayes.models.patches import Patch, smooth_patch
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.priors import Gamma, GammaDirichlet, LogNormal
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target

KS, AD, CHI_SQUARED, TAU, TIES = "Kolmogorov-Smirnov", "Anderson-Darling", "chi-squared", "Kendall's tau", "tie share"

JOINT = "joint exceedances"

CHOICE = "model"
"""The variable of an average's posterior that says which of its alternatives each draw is from."""

Measured = dict[tuple[str, str], np.ndarray]
"""Discrepancies, by check and by what they are of; one number a data set."""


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


class Stage(NamedTuple):
    """The rows above a higher threshold as a model of their own, and the place in it of the margin in question."""

    level: float
    model: "Model"
    margin: int


class Model(Protocol[AnyLaw]):
    """Each kind is a frozen dataclass that gives the abstract methods. The others suit most, and may be replaced."""

    sample: Sample
    priors: PriorSet
    notes: tuple[str, ...]
    """What was decided on the user's behalf."""

    title: ClassVar[str]
    """Its kind, in a sentence."""
    observed: ClassVar[str] = "x"
    """The name of the rows, in ``observed_data`` and in the PyMC model alike."""
    power_tails: ClassVar[bool] = True
    """It takes every margin to be heavy-tailed."""
    remedy: ClassVar[str] = ""
    """What to try if it does not fit."""

    # What it is.

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """What a result must keep of it, besides the sample, the priors and the notes."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The family."""

    @property
    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Those that are estimated."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, list[str]]:
        """The labels along each of their dimensions."""

    @abstractmethod
    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        """Under the given priors, and the defaults for the rest."""

    @abstractmethod
    def law(self, values: Values) -> AnyLaw:
        """The distribution at a batch of values of the parameters."""

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable of a posterior."""
        found = {name: parameter.dims for name, parameter in self.parameters.items()}
        return found | {CHOICE: ()} if len(self.alternatives()) > 1 else found

    def alternatives(self) -> list[Self]:
        """The models that it is the average of, at equal prior odds; or itself alone."""
        return [self]

    @property
    def components(self) -> dict[str, str]:
        """Each scalar's label, and the variable that it is of."""
        return labelled_components(self.dims, self.coords)

    def scalars(self, posterior: Values) -> Iterator[tuple[str, np.ndarray]]:
        """The label of each of its `components` that has a mean, and its draws by chain and draw."""
        for name in (name for name in self.dims if name != CHOICE):
            draws, labels = posterior[name], labelled_components({name: self.dims[name]}, self.coords)
            yield from zip(labels, np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0).copy(), strict=True)

    @property
    def format(self) -> int:
        """The earliest stored format that can hold its results."""
        return 1 if self.sample.is_plain and self.sample.floor is None and not self.sample.kinds else 2

    @property
    def names(self) -> tuple[str, ...]:
        """The margins of its law."""
        return self.sample.columns

    def noted(self, note: str, warning: type[BvparetoWarning] | None = None) -> Self:
        """With one more note, which may be a warning too."""
        if warning:
            warn(note, warning)
        return replace(self, notes=(*self.notes, note))  # type: ignore[type-var]

    def by_row(self, law: AnyLaw) -> AnyLaw:
        """The law of each row, by draw and row."""
        return law[:, None]

    @np.errstate(all="ignore")
    def pointwise(self, law: AnyLaw) -> np.ndarray:
        """Each row's log likelihood, by draw and row."""
        return self.by_row(law).logprob(self.sample.values, self.sample.recorded)

    def log_prior(self, name: str, x: np.ndarray) -> np.ndarray:
        """Of one parameter, by draw, up to a constant."""
        return prior_sets.log_density(self.priors[name], self.parameters[name].support, x)

    # For the samplers.

    @abstractmethod
    def targets(self, collapse: bool = True) -> "Sequence[Target]":
        """The compiled posteriors of its independent parts; ``collapse`` integrates out what can be."""

    @abstractmethod
    def pymc(self, move: Mover = unmoved) -> "pm.Model": ...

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

    def own_draws(self, settings: Settings, rng: np.random.Generator) -> Draws | None:
        """Draws by a scheme that only this model has, where the settings call for one."""
        return None

    def joined(self, parts: list[Values]) -> Values:
        """The posterior's variables, from the draws of each of its `targets`."""
        return parts[0]

    def tuned(self, steps: int, rng: np.random.Generator) -> Self:
        """With its priors tuned by empirical Bayes."""
        raise MethodError(f"empirical_bayes does not apply to {self.title}. Leave it out.")

    # For covariates.

    @property
    @abstractmethod
    def links(self) -> dict[str, Link]:
        """The parameters that can take them."""

    @abstractmethod
    def linked(self, terms: Mapping[str, np.ndarray], priors: bool = True) -> Sequence[Linked]:
        """Its `targets`, for these terms by parameter and row. Without ``priors`` they are of the likelihood alone."""

    def doubts_of(self, terms: Mapping[str, np.ndarray]) -> list[str]:
        """What the data have against these terms."""
        return []

    # For the estimators.

    @abstractmethod
    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        """It warns of nothing: its findings are in the result."""

    @abstractmethod
    def errors(self, estimate: Estimate) -> Errors:
        """Those of a maximum, from the observed information."""

    @abstractmethod
    def scatter(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Values:
        """Draws about a maximum with the spread that `errors` gives; NaN where the information gives none."""

    def patches(self, estimate: Estimate) -> Sequence[Patch]:
        """The likelihood about a maximum, for the components that have a profile. This suits any smooth one."""
        return [smooth_patch(self.parameters, estimate.values, lambda x: self.pointwise(self.law(x)).sum(axis=-1))]

    def pivots(self, estimate: Estimate, prob: float) -> dict[str, tuple[float, float]]:
        """Confidence limits for the components whose estimates lie at an edge of the data, by label."""
        return {}

    @property
    def can_simulate(self) -> bool:
        """Whether the way that the data were censored is known, so that it can be repeated on new ones."""
        return not self.sample.marks

    def resampled(self, estimate: Estimate, parametric: bool, rng: np.random.Generator) -> Self:
        """The same model of a bootstrap sample: from the fitted law, or from the rows."""
        law = self.law({name: value[None] for name, value in estimate.values.items()})
        return self.with_sample(replication.bootstrap(self.sample, law if parametric else None, rng))

    # For the analysis.

    def with_sample(self, sample: Sample) -> Self:
        return replace(self, sample=sample)  # type: ignore[type-var]

    def of_rows(self, rows: np.ndarray) -> Self:
        """With only some of its rows, each of which keeps the likelihood that it has among them all."""
        return self.with_sample(self.sample.take(rows))

    def replicate(self, law: AnyLaw, rng: np.random.Generator, recorded: bool = True) -> replication.Records:
        """One data set for each draw; without ``recorded``, neither rounded nor censored."""
        return self.replicate_rows(self.by_row(law), rng, recorded)

    def replicate_rows(self, rows: AnyLaw, rng: np.random.Generator, recorded: bool) -> replication.Records:
        """`replicate`, from the law `by_row`."""
        return replication.replicate(self.sample, rows, rng, recorded)

    def discrepancies(self, law: AnyLaw, data: replication.Records) -> Measured:
        """Its own measures of how far each data set lies from its draw."""
        return {}

    def unmodelled_ties(self) -> float | None:
        """The share of the rows on a tie line that the fit has passed over, if it could have."""
        return None

    @property
    def negative_dependence(self) -> bool:
        """Whether it can fit columns that move against each other."""
        return False

    def measure(self) -> Measure:
        return Measure()

    def raised(self, law: AnyLaw, margins: list[int], steps: int, rng: np.random.Generator) -> list[list[Stage]]:
        """For each margin with a power tail, the models of the rows above ever higher thresholds."""
        return self.raised_apart(margins, steps, rng)

    def raised_apart(self, margins: list[int], steps: int, rng: np.random.Generator) -> list[list[Stage]]:
        """`raised`, with a model for each margin alone."""
        return []

    def guide_line(self, law: AnyLaw) -> tuple[np.ndarray, np.ndarray, str] | None:
        return law.guide_line()

    @property
    def kept_from(self) -> np.ndarray | None:
        """Where the rows that a threshold kept begin, if the law is of those rows alone."""
        return self.sample.threshold

    def unrecorded(self, law: AnyLaw, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        """What an answer owes to values that no row shows. It is of values above ``levels``, among those ``given``."""
        sample, origin, notes = self.sample, np.median(law.origin, axis=0), []
        if lowest := {j: t for j, t in self.lowest_entries.items() if t > max(origin[j], given.get(j, -np.inf))}:
            notes.append(
                f"It is of the underlying values, and extrapolates below every entry point ({self.listed(lowest)})."
            )
        if sample.floor is not None and (not levels or any(x < sample.floor[j] for j, x in levels.items())):
            notes.append("Below the threshold it extrapolates, since the values there were censored.")
        return notes

    @property
    def lowest_entries(self) -> dict[int, float]:
        """Of the margins whose every row has an entry point."""
        if self.sample.truncated is None:
            return {}
        lowest = (float(self.sample.truncated[self.sample.part(j)].min()) for j in range(len(self.names)))
        return {j: level for j, level in enumerate(lowest) if level > -np.inf}

    def listed(self, levels: Mapping[int, float]) -> str:
        return " and ".join(f"{self.names[j]} > {level:,.6g}" for j, level in levels.items())

    def diverges(self, name: str, index: int, loss: str, power: float) -> bool:
        """Whether a component's expected loss is infinite by its prior's tails, which no set of draws would show.

        The likelihood falls no faster than a power of a scale, so under LINEX loss the prior's tail decides.
        """
        prior = self.priors[name][min(index, len(self.priors[name]) - 1)] if name in self.priors else None
        heavy = isinstance(prior, LogNormal) or (isinstance(prior, Gamma | GammaDirichlet) and prior.rate < -power)
        return loss == "linex" and power < 0 and heavy


class Kind(Protocol):
    """The class of a family's `Model`, which makes one. A model with covariates is made from such a one instead."""

    title: str
    observed: str
    options: tuple[str, ...]
    """The options that it takes, besides those of every model."""

    def prepare(self, data: Table, family: str, options: FitOptions) -> Model:
        """The model of a user's data. Every doubt about them is raised here."""

    def restore(self, sample: Sample, priors: PriorSet, stored: Mapping[str, Any]) -> Model:
        """The inverse of `Model.stored`."""

    def estimators(self) -> tuple[str, ...]:
        """Its methods of `mle`, besides the direct search."""
