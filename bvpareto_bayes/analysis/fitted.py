"""A posterior, an estimate or a frozen distribution, opened for analysis: a `Law`, and what must be said of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from bvpareto_bayes.analysis.years import Year
from bvpareto_bayes.errors import (
    ConvergenceWarning,
    EstimateWarning,
    MethodError,
    OptionError,
    one_of,
    warn,
)
from bvpareto_bayes.inference import results
from bvpareto_bayes.inference.maximum_likelihood import MaximumLikelihood
from bvpareto_bayes.models.covariates.law import Mixed
from bvpareto_bayes.models.covariates.pool import EFFECT, WEIGHT
from bvpareto_bayes.models.estimate import Stopping
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.law import Law, blocks
from bvpareto_bayes.models.model import CHOICE, POWERS, Model
from bvpareto_bayes.models.occurrence import DIMS, Occurrence
from bvpareto_bayes.models.parameters import Values, by_chain
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.arguments import seed_of
from bvpareto_bayes.support.limits import MAX_POINTWISE
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Column, Columns, Posterior, Seed

Result: TypeAlias = "Posterior | MaximumLikelihood"
"""What `fit` or `mle` gives."""

Source: TypeAlias = "Result | Frozen | Fitted"

Basis = Literal["posterior", "prior", "estimate", "fixed"]

_SHOWN_ROWS = 1000
_ALLOWED = 0.025
"""The data allow a family that has at least this weight."""


def scattered(count: int) -> np.ndarray:
    """Numbers that fill (0, 1) evenly in any stretch of the sequence: uniform draws that need no seed."""
    return (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1


def evenly(count: int, most: int) -> np.ndarray:
    """At most ``most`` indices below ``count``, evenly spread from 0."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


def is_source(given: object) -> bool:
    """Whether it is a `Source`, rather than data."""
    return isinstance(given, Fitted | Frozen | MaximumLikelihood) or hasattr(
        compat.groups_of(given).get("posterior"), "data_vars"
    )


def generator(random_seed: Seed) -> np.random.Generator:
    return np.random.default_rng(seed_of(random_seed))


@dataclass(frozen=True, eq=False)
class Fitted:
    """A law with its draws on one axis.

    Attributes
    ----------
    subject
        The model that was fitted, or the frozen distribution.
    basis
        What the draws are. An estimate's first is the estimate itself, and a frozen distribution has only one.
    doubts
        Why the draws may mislead, by a word or two.
    setting
        The covariates that the law is at, in words.
    refusal
        Why it answers no question, if its fit failed at the defaults.
    year
        That of its answers, if it has a calendar.
    occasional
        The values of the parameters that only some of an average's families have.
    origin
        At a setting: the whole fit, and what was asked of it.
    """

    subject: Model | Frozen
    law: Law
    values: Values
    basis: Basis = "posterior"
    chains: int = 1
    doubts: dict[str, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    setting: str = ""
    refusal: str = ""
    year: Year | None = None
    occasional: Values = field(default_factory=dict)
    origin: "tuple[Fitted, Mapping[str, Any]] | None" = None

    @classmethod
    def of(cls, source: Source) -> "Fitted":
        if isinstance(source, Fitted):
            return source
        if isinstance(source, Frozen):
            values = {name: np.asarray(value)[None] for name, value in source.values.items()}
            return cls(source, source.law[None], values, "fixed")
        if not isinstance(source, MaximumLikelihood):
            return cls.of_posterior(source)
        (values, origin), model = source.solution.draws, source.problem
        remarks = [f"The interval is approximate, from {origin}."]
        remarks += [finding.message for finding in source.solution.estimate.findings]
        doubts = {} if source.converged else {"not converged": "The estimator has not converged. Raise max_iter."}
        failed = not source.converged and source.solution.stopping.max_iter == Stopping().max_iter
        refusal = "The estimator has not converged, so it has no answers. Use bv.fit." * failed
        return cls(model, model.law(values), values, "estimate", 1, doubts, tuple(remarks), "", refusal)._dated()

    @classmethod
    def of_posterior(cls, idata: Posterior) -> "Fitted":
        model, attrs = results.model_of(idata), results.attributes_of(idata)
        values, occasional = results.draws_of(idata, model)
        law = model.law_at(values | occasional)
        run = results.specification_of(idata)["sampler"]
        chains = results.checked_groups(idata)["posterior"]["chain"].size
        doubts = {"approximate": f"The fit is approximate: {attrs['approximation']}"} if attrs["approximate"] else {}
        # A model that has no exact fit says so in each answer, with no warning.
        remarks = (doubts.pop("approximate"),) if model.lacks_density else ()
        extended = chains > run["chains"] or len(law) > chains * run["draws"]
        if diagnostics.verdict(model.scalars(by_chain(values, chains))) if extended else not attrs["converged"]:
            doubts["not converged"] = f"The fit has not converged. {attrs.get('advice', diagnostics.MORE_DRAWS)}"
        refusal = ""
        if attrs.get("exhausted") and "not converged" in doubts:
            refusal = (
                "The chains have not mixed, though they ran for far longer than usual, so this fit has no answers. "
                f"{attrs.get('advice', 'Try a simpler model.')} To have answers all the same, set draws= in the fit."
            )
        basis: Basis = "prior" if run["method"] == results.PRIOR else "posterior"
        return cls(model, law, values, basis, chains, doubts, remarks, "", refusal, None, occasional)._dated(idata)

    def _dated(self, idata: "Posterior | None" = None) -> "Fitted":
        """With any yearly rate, which is a posterior's own; and with the law of an event in a year of the record."""
        if self.sample.calendar is None:
            return self
        occurrence = Occurrence(self.sample, self.model.terms, self.law)
        if idata is None or self.sample.calendar.regular:
            year = Year(occurrence, occurrence.draws(self.count), occurrence.names)
        else:
            year = Year(occurrence, *results.rates_of(idata))
        law = year.law(self.law, self.model.terms) if isinstance(self.law, Mixed) else self.law
        return replace(self, law=law, values=self.values | year.values, year=year)

    @property
    def central(self) -> int:
        """The draw that lies nearest to the posterior's centre, in all but any pooled groups; or the estimate."""
        flat = np.hstack([x.reshape(self.count, -1) for name, x in self.values.items() if name not in (EFFECT, WEIGHT)])
        distances = ((flat - np.median(flat, axis=0)) / (flat.std(axis=0) + 1e-300)) ** 2
        return 0 if self.basis == "estimate" else int(distances.sum(axis=1).argmin())

    def at_draws(self, draws: np.ndarray) -> "Fitted":
        """With only these, and no doubts to warn of."""
        values, occasional = ({name: x[draws] for name, x in each.items()} for each in (self.values, self.occasional))
        year = self.year and replace(self.year, values={name: values[name] for name in self.year.values}, shared={})
        return replace(self, law=self.law[draws], values=values, occasional=occasional, year=year, doubts={})

    def with_groups(self, effects: np.ndarray) -> "Fitted":
        """With other effects of its pooled groups, by draw, group and part."""
        assert isinstance(self.law, Mixed)
        law = replace(self.law, effects={**self.law.effects, **self.model.terms.pooled.effects(effects)})
        return replace(self, values=self.values | {EFFECT: effects}, law=law)

    def in_units(self, factor: float) -> "Fitted":
        """As if every value had been so many times as large."""
        model = self.model.scaled(factor)
        powers = POWERS | {f"{name}_effect": POWERS.get(name, 0) for name, own in model.terms.units.items() if own}
        values = {name: x * factor ** powers[name] if name in powers else x for name, x in self.values.items()}
        own = {name: x for name, x in values.items() if name not in DIMS}
        return replace(self, subject=model, law=model.law_at(own | self.occasional), values=values)

    @property
    def model(self) -> Model:
        if isinstance(self.subject, Frozen):
            raise OptionError("This needs the data of a fit, and a frozen distribution has none. Use bv.fit or bv.mle.")
        return self.subject

    @property
    def kept_from(self) -> np.ndarray | None:
        return None if isinstance(self.subject, Frozen) else self.subject.kept_from

    @property
    def first_tree(self) -> list[tuple[int, int]]:
        return [] if isinstance(self.subject, Frozen) else self.subject.first_tree()

    @cached_property
    def sample(self) -> Sample:
        """The rows that were fitted; for a frozen distribution, some of its own."""
        if isinstance(self.subject, Frozen):
            return self.subject.sample(_SHOWN_ROWS, np.random.default_rng(0))
        return self.subject.sample

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, or the groups."""
        return self.subject.columns if isinstance(self.subject, Frozen) else self.subject.names

    @property
    def count(self) -> int:
        """The number of draws, over all chains."""
        return len(self.law)

    @property
    def rows(self) -> int:
        return self.sample.rows

    @property
    def caveats(self) -> list[str]:
        return list(self.doubts.values())

    def warn_of_caveats(self, prefix: str = "", refuse: bool = True) -> "Fitted":
        if self.refusal and refuse:
            raise MethodError(self.refusal)
        for doubt, caveat in self.doubts.items():
            warn(prefix + caveat, ConvergenceWarning if doubt == "not converged" else EstimateWarning)
        return self

    @property
    def is_joint(self) -> bool:
        """Whether there are several margins, which were observed together."""
        return self.sample.group is None and self.sample.margins > 1

    def joint(self, what: str) -> Law:
        """The law, if its margins were observed together."""
        if self.sample.group is not None:
            raise OptionError(
                f"{what} needs columns that were observed together, but these groups are separate samples. "
                "Pass a result from bv.fit."
            )
        if not self.is_joint:
            raise OptionError(f"{what} needs two columns, and there is only {self.names[0]!r}. Fit it with another.")
        return self.law

    def index(self, column: Column) -> int:
        """The place of a column or group, given by name or by position."""
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            if self.sample.group is not None and str(column) in self.names:
                return self.names.index(str(column))
            if 0 <= column < len(self.names) and str(column) not in np.delete(self.names, column):
                return int(column)
        return self.names.index(one_of("column" if self.sample.group is None else "group", str(column), self.names))

    def indices(self, columns: "Columns | None") -> list[int]:
        """The places of one column or several; of all, for None."""
        if columns is None:
            return list(range(len(self.names)))
        listed: Any = columns
        found = [self.index(column) for column in ([listed] if np.ndim(listed) == 0 else listed)]
        if not found or len(set(found)) < len(found):
            raise OptionError(f"Name at least one column, and each once, not {columns!r}.")
        return found

    def thinned(self, most: int) -> Law:
        """At most ``most`` draws, evenly spread over the chains."""
        return self.law[evenly(self.count, most)]

    @property
    def row_cost(self) -> int:
        """`Law.cost`, at one setting of any covariates."""
        return (self.law.base if isinstance(self.law, Mixed) else self.law).cost

    @property
    def families(self) -> np.ndarray:
        """Which of an average's families each draw is from."""
        return self.values.get(CHOICE, np.zeros(self.count)).astype(int)

    def by_family(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """A quantity at evenly spread draws, parted among those of an average's families that the data allow."""
        if CHOICE not in self.values:
            return {}
        which, names = self.families[evenly(self.count, len(draws))], [x.name for x in self.model.alternatives()]
        shares = np.bincount(self.families, minlength=len(names)) / self.count
        return {
            names[k]: draws[which == k]
            for k in np.argsort(-shares)
            if shares[k] >= _ALLOWED and np.sum(which == k) >= 5
        }

    def column(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """One column's or group's typical values but for those that are missing, and which of them are censored."""
        column = self.sample.margin(margin)
        return column.typical[~column.absent], column.flags[~column.absent]

    def pointwise(self, rows: np.ndarray | None = None, draws: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """The log likelihood of each row, or of some, by draw and row."""
        model, law = self.model if rows is None else self.model.of_rows(rows), self.law[draws]
        found = np.empty((len(law), model.sample.rows))

        def fill(block: slice) -> None:
            found[block] = model.pointwise(law[block])

        list(threaded(fill, blocks(len(law), model.sample.rows * self.row_cost), "Log likelihoods"))
        return found

    def guard(self, what: str, each: int = 1) -> None:
        """Refuse an array of draws by rows that is too large to hold."""
        if self.count * self.rows * each > MAX_POINTWISE:
            raise OptionError(
                f"{what} would take {self.count * self.rows * each:,} numbers ({self.count:,} draws of {self.rows:,} "
                f"rows), and the limit is {MAX_POINTWISE:,}. Thin the draws first, as in "
                "idata.isel(draw=slice(None, None, 10))."
            )
