"""Whether a model fits its data."""

from dataclasses import dataclass

import pandas as pd

from bvpareto_bayes.analysis.checks import findings, predictive
from bvpareto_bayes.analysis.checks.conflicts import of_views
from bvpareto_bayes.analysis.checks.counts import of_counts
from bvpareto_bayes.analysis.checks.groups import of_groups
from bvpareto_bayes.analysis.checks.sensitivity import prior_influence, prior_sensitivity
from bvpareto_bayes.analysis.fitted import Fitted, Result, generator
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import probability, whole_number
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Seed

__all__ = ["Check", "check"]

_SHOWN = 6
_ASIDES = {
    "adjusted": "Each p-value allows for the number of checks of its kind.",
    "selected": "The figures are of the selected events, which can look less dependent than the series are.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The outcome of `check`. Print it to read it.

    Attributes
    ----------
    table
        One row for each predictive check: the ``observed`` statistic, the one ``expected`` of a replicate (both are
        posterior medians), the ``p_value``, and whether it ``passed``.
    sensitivity
        One row for each parameter, if the prior counted twice: the ``shift`` of its posterior mean, in standard
        deviations, and the ``sd_ratio`` of its new spread to its present one.
    influence
        The same for the tail indices and some typical answers, with each one's ``median``, that median with the prior
        ``doubled``, and whether the move is ``marked`` enough for a caution.
    faults
        Each way in which the data contradict the model, in plain words.
    cautions
        What else the reader should know.
    counts
        For dated events: the ``exposure`` and the ``observed`` and ``expected`` count, by ``year`` and ``segment``.
    """

    table: pd.DataFrame
    sensitivity: pd.DataFrame
    influence: pd.DataFrame
    faults: tuple[str, ...]
    cautions: tuple[str, ...]
    counts: pd.DataFrame | None = None

    @property
    def passed(self) -> bool:
        """Whether nothing contradicts the model."""
        return not self.faults

    @property
    def verdict(self) -> str:
        return "No check contradicts the model." if self.passed else "The model does not fit these data."

    def _shown(self) -> tuple[pd.DataFrame, str, pd.DataFrame]:
        """The checks to show, what to know in reading them, and the prior's influence. The figures are text."""
        table = findings.worst(self.table, _SHOWN)
        said = [text for key, text in _ASIDES.items() if self.table.attrs.get(key)]
        if len(table) < len(self.table):
            said.insert(0, f"These are the {_SHOWN} of each kind that lie furthest out, of {len(self.table):,} checks.")
        checks, moves = (
            each.map(lambda x: markup.number(x, 3) if isinstance(x, float) else x) for each in (table, self.influence)
        )
        return checks.assign(p_value=table["p_value"].map("{:.3f}".format)), " ".join(said), moves

    def __repr__(self) -> str:
        checks, rest, moves = self._shown()
        lines = [self.verdict, *(f"- {text}" for text in self.faults + self.cautions), "", checks.to_string(), rest]
        if len(moves):
            verdict = "the marked answers would move" if moves["marked"].any() else "no answer would move much"
            lines += [f"If the prior counted twice, {verdict}", moves.rename_axis(None).to_string()]
        return "\n".join(lines).rstrip()

    def html(self) -> tuple[str, str, str]:
        """The verdict, the table of checks, and that of the prior's influence."""
        checks, rest, moves = self._shown()
        rows = [[*key, *figures, "passed" if passed else "failed"] for key, *figures, passed in checks.itertuples()]
        moved = ["If the prior counted twice", "Median", "Would be", "Shift, in SDs", "Ratio of SDs"]
        return (
            markup.tag("strong", self.verdict) + markup.listing(self.faults + self.cautions),
            markup.table(["Check", "Of", "Observed", "Expected", "p-value", "Result"], rows, list(~checks["passed"]), 2)
            + markup.tag("p", rest, "aside"),
            markup.table(moved, moves.iloc[:, :-1].itertuples(), list(moves["marked"])) if len(moves) else "",
        )

    def _repr_html_(self) -> str:
        return markup.for_notebook(*self.html())


@documented()
def check(
    idata: "Result | Fitted",
    *,
    level: float = 0.05,
    replicates: int | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Check:
    """Check a fit against its data, and against its prior.

    Each p-value is the share of replicated data sets, one for each of many posterior draws, that lie further from
    their draw's model than the data do. Replicates are rounded and censored as the data were. With covariates or any
    other kind of record, the rows' residuals are set against uniform ones.

    Parameters
    ----------
    idata
        A posterior; or an estimate from `mle`, whose draws are those of its uncertainty, and which has no prior.
    level
        A check fails if its p-value is at most ``level`` over the number of checks of its kind. In a tail model of
        three or more columns the p-values already allow for that number.
    replicates
        The number of replicated data sets; by default 500, or as many as ``level`` needs. Above 2,000 rows it is
        fewer, and they stop once no check can fail.

    Returns
    -------
    Check
        With ``passed``, the ``table`` of p-values, the prior's ``sensitivity``, and sentences on what was found.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.check(idata, random_seed=1).verdict
    'No check contradicts the model.'
    """
    fitted, level, rng = Fitted.of(idata), probability("level", level), generator(random_seed)
    if not 1e-4 <= level <= 0.5:
        raise OptionError(
            f"level is the probability of a false alarm, from 0.0001 to 0.5 (0.05 for 5%), not {level:g}."
        )
    replicates = None if replicates is None else whole_number("replicates", replicates, 1, 1_000_000)
    with using(cores, progressbar, "Checking"):
        table, influence = predictive.p_values(fitted, replicates, level, rng), prior_influence(fitted)
        tails = list(findings.of_tails(fitted, not table["passed"].all(), level, rng))
        failures, heaped = findings.of_failures(fitted, table, rng)
    faults = [sentence for sentence, contradicts in tails if contradicts]
    faults += [*findings.of_dependence(fitted, level), *failures]
    if faults and fitted.model.remedy and not heaped:
        faults[-1] += f" {fitted.model.remedy}"
    cautions = [*fitted.caveats, *(sentence for sentence, contradicts in tails if not contradicts)]
    cautions += findings.of_priors(fitted, influence) if fitted.basis == "posterior" else ()
    counts, checks, miscounts = of_counts(fitted, level)
    views, conflicts = of_views(fitted, level, rng)
    groups, odd = of_groups(fitted, level)
    attrs, table = table.attrs, pd.concat([table, checks, views, groups])
    table.attrs = attrs
    return Check(
        table, prior_sensitivity(fitted), influence, (*conflicts, *odd, *faults, *miscounts), tuple(cautions), counts
    )
