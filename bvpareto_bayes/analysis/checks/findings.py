"""What the checks come to, in plain words."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks import sensitivity
from bvpareto_bayes.analysis.checks.misfits import Misfits
from bvpareto_bayes.analysis.checks.predictive import pairs_of
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.records import empirical
from bvpareto_bayes.records.replicates import AD, CHI_SQUARED, COUNT, JOINT, KS, TAU, TIES, coarsened
from bvpareto_bayes.support.threads import threaded

_SAID = 3


def _critical(level: float, tests: int) -> float:
    """A fifth of the level, shared among the tests: these two findings rule out every family, so must be sure."""
    from scipy.special import ndtri

    return float(-ndtri(level / 5 / tests))


def _lighter_than_replicates(fitted: Fitted, margin: int, rng: np.random.Generator) -> bool:
    """Whether a column's tail looks lighter than in every one of a hundred replicates.

    A model with a large tail index can itself look light at the levels that a sample reaches.
    """
    sample, observed = fitted.sample, empirical.tail_score(fitted.sample.margin(margin))

    def score(job: tuple[int, np.random.Generator]) -> float:
        draw, own = job
        copy = coarsened(sample, fitted.model.replicate(fitted.law[[draw]], own), own)
        return empirical.tail_score(replace(sample, **{name: x[0] for name, x in copy.items()}).margin(margin))

    jobs = ((i * fitted.count // 100, own) for i, own in enumerate(rng.spawn(100)))
    return not any(each <= observed for each in threaded(score, jobs, "Replicating the tail"))


def of_tails(fitted: Fitted, misfit: bool, level: float, rng: np.random.Generator) -> Iterator[tuple[str, bool]]:
    """A sentence for each column without a heavy tail, and whether it counts against the model.

    It does if it explains a ``misfit``, or if the rows look lighter than the model's own.
    """
    for j, name in enumerate(fitted.names if fitted.model.power_tails else ()):
        score = empirical.tail_score(fitted.sample.margin(j))
        index = np.median(fitted.law.tail_index([j]))
        if score < -_critical(level, len(fitted.names)):
            yield (
                f"{name} is not heavy-tailed: its largest values thin out faster than an exponential tail "
                f"(z = {score:.1f}). This family has a power tail, and may overstate its extremes.",
                misfit or _lighter_than_replicates(fitted, j, rng),
            )
        elif score < 1.645 and index > sensitivity.NEARLY_EXPONENTIAL:
            yield (
                f"{name} may not be heavy-tailed: an exponential tail fits it as well (z = {score:.1f}), and the "
                f"fitted tail index is about {index:.0f}. How far that index goes is set by the prior.",
                False,
            )


def of_dependence(fitted: Fitted, level: float) -> Iterator[str]:
    """A sentence for each pair of columns that is negatively dependent beyond chance."""
    pairs = list(combinations(range(len(fitted.names)), 2)) if fitted.is_joint else []
    if fitted.model.terms or fitted.model.negative_dependence:
        return  # Covariates too can pull the columns apart.
    for j, k in pairs:
        tau, score = empirical.concordance(fitted.sample, (j, k))
        if score < -_critical(level, len(pairs)):
            yield (
                f"{fitted.names[j]} and {fitted.names[k]} are negatively dependent (Kendall's tau is {tau:.2f}, "
                f"z = {score:.1f}). {fitted.model.name} has only positive dependence; family='tail' can fit them."
            )


def worst(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Of a table with checks of many columns, so many of each kind: those that lie furthest out."""
    if not table.attrs.get("adjusted"):
        return table
    gaps = -np.abs(np.sqrt(table["observed"]) - np.sqrt(table["expected"]))
    kept = table.assign(gap=gaps).sort_values(["p_value", "gap"]).groupby("check").head(most).index
    return table[table.index.isin(kept)]


def of_failures(fitted: Fitted, table: pd.DataFrame, rng: np.random.Generator) -> tuple[list[str], bool]:
    """Where each failed check found fault, and how much; and whether heaping is the cause in every column."""
    failed, names = table[~table["passed"]], fitted.names
    if failed.empty:
        return [], False
    left_out = len(failed) - len(failed := worst(failed, _SAID))
    misfits, shapes = Misfits(fitted, rng), {of for check, of in failed.index if check in (KS, AD)}
    pairs = {" and ".join(names[j] for j in pair): pair for pair in pairs_of(fitted.sample.margins)}
    piles = {j: found for j, column in enumerate(misfits.columns) if (found := column.piles())}
    steps = np.array([piles[j].step if j in piles else 0.0 for j in range(len(names))])
    wrong = [j for j, name in enumerate(names) if name in shapes]
    sentences = [
        f"The model does not match the distribution of {names[j]}. {misfits.of_column(j)}"
        + (f" Its values pile up ({piles[j].text}), and the model's do not." if j in piles and not steps[j] else "")
        for j in wrong
    ]
    sentences += _of_rows(fitted, failed, misfits, pairs)
    mended = [pairs[of] for check, of in failed.index if check == CHI_SQUARED and misfits.mended(pairs[of], steps)]
    heaped = [j for j in piles if steps[j] and (j in wrong or any(j in pair for pair in mended))]
    alone = bool(heaped) and set(wrong) <= set(heaped)
    sentences += (
        f"{'The' if alone else 'One'} cause is heaping: {names[j]} piles up at round values ({piles[j].text}). Round "
        f"it to multiples of {steps[j]:,.10g} and fit again with that resolution."
        for j in heaped
    )
    return sentences + [f"{left_out:,} more checks of these kinds fail."] * bool(left_out), alone


def _of_rows(
    fitted: Fitted, failed: pd.DataFrame, misfits: Misfits, pairs: dict[str, tuple[int, int]]
) -> Iterator[str]:
    """A sentence for each failed check of several columns."""
    located = any(check == CHI_SQUARED or of in fitted.names for check, of in failed.index)
    for (check, of), row in failed.iterrows():
        more = row["observed"] > row["expected"]
        if check == KS and of not in fitted.names:
            yield (
                f"The model does not match the distribution of {of}: the two differ by up to {row['observed']:.1%} of "
                f"the rows, where chance gives {row['expected']:.1%}."
                + ("" if located else f" {misfits.of_pairs(list(pairs.values()))}")
            )
            located = True
        elif check == CHI_SQUARED:
            yield f"The model does not match the joint distribution of {of}. {misfits.of_pairs([pairs[of]])}"
        elif check == TAU:
            yield (
                f"Kendall's tau of {of} is {row['observed']:.2f}, {'above' if more else 'below'} the "
                f"{row['expected']:.2f} that the model expects."
            )
        elif check in (JOINT, COUNT):
            yield f"{row['observed']:.0f} rows have {of}, where the model expects {row['expected']:.0f}."
        elif check == TIES:
            yield (
                f"{row['observed']:.1%} of the rows are on the tie line, where the model expects {row['expected']:.1%}."
                + " Try a Marshall-Olkin family, which has ties." * bool(more and not fitted.model.measure().singular)
            )


def of_priors(fitted: Fitted, table: pd.DataFrame) -> Iterator[str]:
    """A sentence on the tail indices and the answers that lean on the prior."""
    if (reason := sensitivity.obstacle(fitted)) and not fitted.law.is_simulated:
        yield f"Prior sensitivity was not checked: {reason}. Fit again with another prior to see its effect."
    elif marked := {of: sensitivity.Move(*row) for of, *row in table.itertuples() if row[-1]}:
        most = sorted(marked, key=lambda of: -abs(marked[of].shift))[:3]
        yield (
            f"The prior has a marked effect. If it counted twice, {'; '.join(f'{of} {marked[of]}' for of in most)}. "
            "Fit again with a prior that you can defend, or with more rows."
        )
