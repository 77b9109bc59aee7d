"""Independent Lomax samples."""

from dataclasses import dataclass, field

import numpy as np

from bvpareto_bayes.models.covariates.terms import NO_TERMS, Terms
from bvpareto_bayes.models.estimation.lomax_profile import Times
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.priors import POSITIVE
from bvpareto_bayes.records.sample import Sample


@dataclass(frozen=True, eq=False)
class LomaxProblem:
    """A sample of one column, whose groups have these ``labels``."""

    sample: Sample
    labels: tuple[str, ...]
    stop_after: int | None = None
    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    withdrawals: tuple[int, ...] = ()
    terms: Terms = NO_TERMS

    @property
    def time(self) -> np.ndarray:
        return self.sample.values[:, 0]

    @property
    def typical_time(self) -> float:
        return float(np.median(self.sample.typical[self.sample.typical > 0]))

    @property
    def group(self) -> np.ndarray:
        assert self.sample.group is not None
        return self.sample.group

    @property
    def censored(self) -> np.ndarray:
        return self.sample.flags[:, 0]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return (
            dict.fromkeys(("alpha", "beta"), Parameter(POSITIVE, ("group",), len(self.labels))) | self.terms.parameters
        )

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"group": list(self.labels)} | self.terms.coords

    def start(self) -> Values:
        own = {"alpha": np.ones(len(self.labels)), "beta": np.full(len(self.labels), 1 / self.typical_time)}
        return own | self.terms.start()

    @property
    def failures(self) -> np.ndarray:
        """The number of failures in each group."""
        return np.bincount(self.group[~self.censored], minlength=len(self.labels))

    def times(self, group: int) -> Times:
        """One group's records."""
        own = self.sample.take(self.group == group)
        (lower, upper), entry = np.maximum(own.ends, 0.0)[..., 0], np.maximum(own.mark("truncated")[:, 0], 0.0)
        ranged = (lower < upper) & (upper < np.inf)
        return Times(lower, 1.0 * (lower == upper), entry, lower[ranged], (upper - lower)[ranged])
