"""Decides whether a sample's values are exact or stand for rounding cells, and which family ``auto`` is."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning
from bvpareto_bayes.models.shocks.family import BLOCK_BASU
from bvpareto_bayes.models.shocks.preparation import ties
from bvpareto_bayes.records.grid import Recording
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.selection import straddle_note
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.records.ties.search import is_lumpy, tied_values

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_CROWDED = 0.02
"""With this share of the rows on a line by chance, counting them is no test, and the likelihoods decide."""

_HINTS = 5
_HARMFUL = 10
"""So many times the tolerable crowding moves an estimate by its standard error."""


def settle(
    problem: "ShockModel",
    recordings: list[Recording],
    auto: bool,
    at_threshold: bool,
    guessed: bool,
    use_ties: bool = True,
) -> "ShockModel":
    """Choose between exact values and rounding cells, find the tie line, and resolve ``auto``.

    ``guessed`` says that the user gave no resolution, and ``at_threshold`` that ``loc`` follows the threshold.
    """
    sample = problem.sample
    steps = np.array([recording.step for recording in recordings])
    crowding, tolerable = ties.grid_crowding(sample, steps, problem.loc), _tolerable(problem, recordings)
    matters = guessed and crowding > tolerable
    cells = use_ties and sample.margins == 2 and (sample.floored().is_coarse or matters)
    if cells:
        rounded = recordings if matters or sample.resolution is not None else [Recording()] * 2
        settled = _with_cells(problem, rounded, auto, at_threshold, crowding, guessed)
    else:
        settled = problem.with_sample(problem.thresholded(problem.sample))
        settled = _with_exact(settled, recordings, auto) if use_ties or auto else settled
    if auto:
        reason = "have a tie line" if settled.family.singular else "have no tie line that the margins allow"
        note = f"family='auto' chose {settled.family.name}: the data {reason}."
        if cells and guessed and not settled.family.singular:  # The grid may have mattered to the ties alone.
            return settle(replace(problem, family=BLOCK_BASU), recordings, False, at_threshold, guessed).noted(note)
        settled = settled.noted(note)

    # With a stated resolution, Block-Basu may be fitted to tied rows on purpose, to be compared.
    if not settled.family.singular and (auto or guessed):
        ties.refuse_line(settled, recordings)
    if straddling := straddle_note(sample):
        settled = settled.noted(straddling)
    seen = f"The values sit on a grid of step {', '.join(f'{step:g}' for step in steps)}"
    if matters and cells:
        settled = settled.noted(f"{seen}, so they were fitted as rounded to it.")
    elif guessed and use_ties and not cells:
        _refuse_rounding(
            problem, recordings, _HARMFUL * tolerable if settled.family.singular else 0.5 / sample.rows**0.5
        )
    elif matters and not use_ties:
        settled = settled.noted(f"{seen}, which this method ignores, though it can bias the fit.", DataWarning)
    return settled


def _refuse_rounding(problem: "ShockModel", recordings: list[Recording], most: float) -> None:
    """Refuse to take values as exact, if their rounding or their few digits put over ``most`` of them on any line."""
    steps = ties.usual_steps(problem.sample, recordings)
    if ties.grid_crowding(problem.sample, steps, problem.loc) > most:
        remedy = "Pass that step as resolution=" if problem.sample.margins == 2 else "Fit two columns, or family='tail'"
        raise DataError(
            f"The values are rounded to a step of about {steps.max():.1g}, which would bias this family. {remedy}. "
            "If they are exact, pass resolution=0."
        )


def _tolerable(problem: "ShockModel", recordings: list[Recording]) -> float:
    """The crowding below which rounding moves nothing by more than a tenth of its standard error."""
    rows, line = problem.sample.rows, problem.fixed_line
    smooth = 0.05 / np.sqrt(rows)
    if problem.loc is not None and not problem.family.singular:
        return smooth
    if line is None or all(recording.exact for recording in recordings):
        return 0.1 / rows  # Locations and lines are pinned to one part in n.
    # The ties that rounding adds must be few beside the spread of their count.
    near = tied_values(subsample(problem.sample.values), recordings, line, np.zeros(2), problem.family.sign)
    return min(smooth, 0.1 * np.sqrt(max(near.any(axis=1).mean() * rows, 1)) / rows)


def _with_exact(problem: "ShockModel", recordings: list[Recording], auto: bool) -> "ShockModel":
    if not problem.family.singular:
        ties.refuse_ties(problem, recordings)
        return problem
    tied = ties.with_exact_ties(problem, recordings)
    if auto and (tied is None or not (tied.line or ties.are_real(tied, recordings))):
        return replace(problem, family=BLOCK_BASU)
    if tied is None:
        ties.refuse_other_line(problem, recordings)
        compound = problem.family.compound  # Its columns are dependent without a common shock too.
        if problem.fixed_line is None or (not compound and ties.is_dependent(problem.sample)):
            raise ties.no_tie_line(problem)
        left = "theta alone joins the margins" if compound else "the margins are fitted as independent"
        return problem.noted(f"The data have no ties, so the common shock's rate is near zero: {left}.", DataWarning)
    if tied.line is not None:
        ties.refuse_cut_line(tied, tied.line)
    doubtful = not auto and tied.line is None and is_lumpy(subsample(problem.sample.complete, 1000), recordings)
    if doubtful and ties.is_artefact(tied, recordings):
        note = "The tie line that loc and scale fix is one of several: round figures or a grid may have made its ties."
        return tied.noted(f"{note} If so, the common shock is wrong; compare with family='auto'.", DataWarning)
    return tied


def _with_cells(
    exact: "ShockModel", recordings: list[Recording], auto: bool, at_threshold: bool, crowding: float, guessed: bool
) -> "ShockModel":
    sample, steps = exact.sample, np.array([recording.step for recording in recordings])
    problem = replace(exact, sample=replace(sample, resolution=steps))
    if at_threshold and sample.threshold is not None:
        problem = replace(problem, loc=problem.sample.cell_edge(sample.threshold))
    problem = problem.with_sample(problem.thresholded(problem.sample))
    crowding = crowding if len(problem.sample.complete) else problem.blur
    if not problem.family.singular:
        return problem

    slope = None if problem.direction is None else problem.direction[1]
    found = rivals.search(problem.sample.complete, recordings, problem.loc, slope, most_rows=1000, anchors=(48, 400))
    if problem.fixed_line is None:
        problem = replace(problem, hints=tuple(candidate.line for candidate in found[:_HINTS]))
    if found and found[0].significant:
        ties.refuse_cut_line(problem, found[0].line)
        return problem
    continuous = replace(problem, family=BLOCK_BASU, hints=())
    if not auto:
        ties.refuse_other_line(problem, recordings)
    undecided = crowding > _CROWDED and not (auto and found and found[0].artefact)
    if undecided and _log_evidence(problem) > _log_evidence(continuous) + 2:
        return problem
    if auto:
        return continuous
    if guessed and crowding <= _CROWDED and problem.fixed_line is None:
        raise ties.no_tie_line(problem)
    note = (
        f"No tie line stands out from chance, so the common shock of {problem.family.name} hinges on resolution: any "
        "row whose cell meets the line can pass for a tie, and a coarser step makes more. Compare with block-basu."
    )
    return problem.noted(note, DataWarning)


def _log_evidence(problem: "ShockModel") -> float:
    """A Laplace estimate of the log evidence under the default priors, with a fixed seed: a choice is not random."""
    from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
    from bvpareto_bayes.samplers.chains import Runner
    from bvpareto_bayes.samplers.tuning import tune

    rng = np.random.default_rng(0)
    runner = Runner(ShockTarget(problem.with_priors()), rng.spawn(2))
    points, moves = tune(runner, rng, 400)
    lp = runner.run(points, moves, 100).statistics["lp"]
    return float(lp.mean() + np.linalg.slogdet(moves.factor)[1])
