"""What a sample's ties mean for its model: where their line is, and which families they contradict."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.records.grid import Recording
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.records.ties.search import FALSE_ALARM, TieLine, tied_values

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def grid_crowding(sample: Sample, steps: np.ndarray, loc: np.ndarray | None) -> float:
    """The rounding step over the data's spread: about the share of rows that rounding alone puts on any one line."""
    if not steps.any():
        return 0.0
    few = Sample(subsample(sample.typical), sample.columns)
    return float(np.max(steps / few.excess_quantiles(loc, [0.25])[0])) / 2


def usual_steps(sample: Sample, recordings: list[Recording]) -> np.ndarray:
    """The step between the values that each column could hold near its median, by its grid or its digits."""
    medians = np.median(subsample(sample.values), axis=0)[:, None]
    return np.concatenate([2 * each.error(x) for each, x in zip(recordings, medians, strict=True)])


def with_exact_ties(problem: "ShockModel", recordings: list[Recording]) -> "ShockModel | None":
    """The problem under a singular family, its tied rows put exactly on their line; None if there are no ties."""
    sample = problem.sample
    line, slack = problem.fixed_line, np.zeros(2)
    if line is not None and all(recording.exact for recording in recordings):
        return problem if count_ties(problem) else None
    if line is None:
        found = rivals.join(sample.complete, recordings, problem.loc, problem.direction)
        if found is None:
            return None
        line, slack = found
    tied = tied_values(sample.values, recordings, line, slack, problem.family.sign)
    if sample.marks:
        tied &= ~sample.unseen.any(axis=1, keepdims=True)
    rows = np.flatnonzero(tied.any(axis=1))
    if not len(rows):
        return None

    # Each row moves by less than its recording error, so that plain comparison finds the same ties from here on.
    positions = line.position(sample.values[rows])[np.arange(len(rows)), tied[rows].argmax(axis=1)]
    if problem.loc is None:
        line, positions = TieLine(line.at(positions.min()), line.direction), positions - positions.min()
    values = sample.values.copy(order="F")
    for j in range(sample.margins):
        values[rows[tied[rows, j]], j] = line.point[j] + positions[tied[rows, j]] * line.direction[j]
    problem = replace(problem, sample=replace(sample, values=values))
    return problem if problem.fixed_line is not None else replace(problem, line=line)


def count_ties(problem: "ShockModel") -> int:
    """How many complete rows lie on the fixed line."""
    assert problem.fixed_line is not None
    return int(Roles.of(replace(problem.family, singular=True), problem.fixed_line, problem.sample.complete).tied.sum())


def are_real(problem: "ShockModel", recordings: list[Recording]) -> bool:
    """Whether more rows lie on the fixed line than agree to the last digit by chance, and it stands alone."""
    from scipy.special import gammainc

    ties, sample = count_ties(problem), problem.sample
    share = grid_crowding(sample, usual_steps(sample, recordings), problem.loc)
    beyond = ties > 0 and gammainc(ties, 3 * sample.rows * share) < FALSE_ALARM
    return beyond and not is_artefact(problem, recordings)


def is_artefact(problem: "ShockModel", recordings: list[Recording]) -> bool:
    """Whether the recording of the first two columns explains their rows on the fixed line."""
    line = problem.fixed_line
    assert line is not None
    pair = TieLine(line.point[:2], line.direction[:2])
    return rivals.is_artefact(problem.sample.complete[:, :2], recordings[:2], pair)


def refuse_ties(problem: "ShockModel", recordings: list[Recording]) -> None:
    """Hold an absolutely continuous family to its claim that no row is tied."""
    if problem.fixed_line is not None and are_real(problem, recordings):
        name = problem.family.name
        raise DataError(
            f"{count_ties(problem)} of the {problem.sample.rows} rows are exact ties, which have probability zero "
            f"under {name}. Use family={name.replace('block-basu', 'marshall-olkin')!r}, or pass resolution= if "
            "rounding made them."
        )


def _plain_line(problem: "ShockModel", recordings: list[Recording]) -> TieLine | None:
    """A line anywhere, whatever ``loc`` and ``scale`` allow; the search is enough for one with a fifth of the rows."""
    found = rivals.join(subsample(problem.sample.complete, 150), recordings, None, None, anchors=(8, 16))
    return None if found is None else found[0]


def _remedy(problem: "ShockModel", line: TieLine) -> str:
    """What the model needs in order to use the line."""
    sample = problem.sample
    if sample.threshold is not None and sample.below:
        on_line = ", ".join(f"{level:.6g}" for level in line.at(line.position(sample.threshold).max()))
        return (
            " Rows above a threshold keep their family only if it lies on that line: "
            f"pass threshold=[{on_line}] and loc='estimate'; or at any threshold, below='censor'."
        )
    fixed = problem.loc is not None or problem.direction is not None
    return " The line must pass through loc, with the slope of the scales; if it does not, estimate them." * fixed


def refuse_line(problem: "ShockModel", recordings: list[Recording]) -> None:
    """Refuse an absolutely continuous family whose rows have a plain tie line."""
    if (line := _plain_line(problem, recordings)) is not None:
        name = problem.family.name
        raise DataError(
            f"Many rows lie exactly on one line: they are ties, which {name} cannot produce. Use "
            f"family={name.replace('block-basu', 'marshall-olkin')!r}, or 'tail'.{_remedy(problem, line)} To fit "
            f"{name} all the same, name it and state the resolution, which is 0 for exact values."
        )


def refuse_other_line(problem: "ShockModel", recordings: list[Recording]) -> None:
    """Refuse a singular model with no ties where it needs them, if the rows have a line elsewhere."""
    if (problem.loc is not None or problem.direction is not None) and (line := _plain_line(problem, recordings)):
        raise DataError(f"The data have a tie line, but not where this model puts it.{_remedy(problem, line)}")


def refuse_cut_line(problem: "ShockModel", line: TieLine) -> None:
    """Refuse a threshold that is off the line by more than the rows can show, when ``loc`` is estimated."""
    sample = problem.sample
    if problem.loc is None and sample.threshold is not None and sample.below:
        # Only a column that the threshold cuts, rather than one that starts above it, is held to the line.
        starts = line.position(np.maximum(sample.threshold, sample.values.min(axis=0) - 12 * problem.first_gap))
        if np.ptp(starts) > np.sum((12 * problem.first_gap + sample.steps) / line.direction):
            raise DataError(f"The threshold is off the data's tie line.{_remedy(problem, line)}")


def no_tie_line(problem: "ShockModel") -> DataError:
    """The error for a singular family whose data have no ties."""
    name = problem.family.name
    other = "block-basu" if name == "burr3" else name.replace("marshall-olkin", "block-basu")
    where = "no ties on the tie line that loc and scale fix" if problem.fixed_line else "no tie line that stands alone"
    marginal = name == "marshall-olkin" and problem.sample.margins == 2 and len(problem.sizes) > 1
    return DataError(
        f"The data have {where}, but under {name} the common shock puts rows exactly on one. Use family={other!r} "
        "for data without ties, or resolution= if the values were rounded"
        + (", or method='marginal' for an approximate fit." if marginal else ".")
    )


def is_dependent(sample: Sample) -> bool:
    """Whether the first two margins are positively dependent beyond chance, by Spearman's coefficient."""
    ranks = subsample(sample.values)[:, :2].argsort(axis=0).argsort(axis=0)
    return bool(np.asarray(np.corrcoef(ranks.T))[0, 1] * np.sqrt(len(ranks) - 1) > 2.33)
