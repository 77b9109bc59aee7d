"""The edge: a user's data and options become one `Problem`, and every doubt about them is raised here."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes import ties
from bvpareto_bayes.data import grid
from bvpareto_bayes.data.grid import Recording
from bvpareto_bayes.data.lifetimes import take_lifetimes
from bvpareto_bayes.data.sample import Sample, glance
from bvpareto_bayes.data.selection import take_sample
from bvpareto_bayes.errors import DataError, DataWarning, OptionError, unknown, warn
from bvpareto_bayes.families.family import BLOCK_BASU, FAMILIES, MARSHALL_OLKIN, Family, Parameters
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.lomax import LomaxProblem
from bvpareto_bayes.models.priors import Flat, Jeffreys, Reference
from bvpareto_bayes.models.problem import Problem
from bvpareto_bayes.options import per_margin

_CROWDED = 0.02
"""With this share of the rows on a line by chance, counting them is no test, and the likelihoods decide."""

_HINTS = 5


def prepare(
    data: Any,
    family: str = "auto",
    *,
    columns: Any = None,
    threshold: Any = None,
    threshold_quantile: Any = None,
    loc: Any = None,
    scale: Any = None,
    resolution: Any = None,
    censored: Any = None,
    priors: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    use_ties: bool = True,
) -> Problem:
    """The problem that the arguments of `fit` describe.

    Without ``use_ties``, for methods that ignore both ties and rounding, no tie line is sought or required.
    """
    if not isinstance(family, str) or family not in ("auto", *FAMILIES):
        raise unknown("family", family, ("auto", *FAMILIES))
    chosen = FAMILIES.get(family, MARSHALL_OLKIN)
    sample, where = take_sample(data, columns, threshold, threshold_quantile, resolution, censored, read_options)
    chosen.check_margins(sample.margins)
    problem = with_margins(sample, chosen, loc, scale)
    if sample.missing:
        problem = _noted(problem, f"{sample.missing} row(s) with a missing value were left out.", loudly=True)

    recordings = [grid.inspect(sample.observed(j)) for j in range(sample.margins)]
    if resolution is not None:
        recordings = [replace(each, step=step) for each, step in zip(recordings, sample.steps, strict=True)]
    at_threshold = loc is None and sample.threshold is not None
    _check_support(problem, np.array([each.step for each in recordings]), where)
    if use_ties or family == "auto":
        problem = _settle_ties(problem, recordings, family == "auto", at_threshold, guessed=resolution is None)
    _check_support(problem, problem.sample.steps, where)
    return with_priors(problem, priors)


def with_priors(problem: Problem, priors: Mapping[str, Any] | None = None) -> Problem:
    """The problem under the given priors, and the defaults for the rest."""
    defaults = prior_sets.default_priors(problem.sample, problem.loc, problem.sizes)
    chosen = prior_sets.resolve(priors, problem.sizes, defaults, Parameters._fields)
    alpha = chosen["alpha"][0]
    if isinstance(alpha, Jeffreys | Reference) and (problem.sample.margins > 2 or problem.family.compound):
        raise OptionError(
            f"{type(alpha).__name__}() is defined for two margins without compounding. Use GammaDirichlet."
        )
    if not prior_sets.is_proper({"alpha": chosen["alpha"]}) and any(
        isinstance(p, Flat) for p in chosen.get("sigma", ())
    ):
        raise OptionError(
            "Improper priors on both alpha and sigma give an improper posterior, since the likelihood levels off as "
            "they grow together. Give one of them a proper prior."
        )
    return replace(problem, priors=chosen)


def _noted(problem: Problem, note: str, loudly: bool = False) -> Problem:
    if loudly:
        warn(note, DataWarning)
    return replace(problem, notes=(*problem.notes, note))


def with_margins(sample: Sample, family: Family, loc: Any, scale: Any) -> Problem:
    """The problem with ``loc`` and ``scale`` settled, and nothing else yet."""

    def fixed(name: str, value: Any, default: Any, words: tuple[str, ...]) -> np.ndarray | None:
        value = default if value is None else value
        if not isinstance(value, str):
            return per_margin(name, value, sample.margins, positive=name == "scale")
        if value not in words:
            raise OptionError(f"{name} must be numbers or {' or '.join(map(repr, words))}, not {value!r}.")
        return None

    usual = (0.0, 1.0) if family.standard else ("estimate", "estimate")
    location = fixed("loc", loc, usual[0] if sample.threshold is None else sample.threshold, ("estimate",))
    scales = fixed("scale", scale, usual[1], ("estimate", "shared"))
    if location is not None and sample.threshold is not None and sample.below and np.any(location < sample.threshold):
        raise OptionError(
            f"loc={location.tolist()} is below the threshold {sample.threshold.tolist()}, so the model would expect "
            "the very rows that the threshold removed. Leave loc out, to measure excesses over the threshold."
        )
    return Problem(sample, family, location, scales, shared=isinstance(scale, str) and scale == "shared")


def _check_support(problem: Problem, steps: np.ndarray, where: Callable[[int], str]) -> None:
    if problem.loc is None:
        return
    for column, name, loc, step in zip(
        problem.sample.values.T, problem.sample.columns, problem.loc, steps, strict=True
    ):
        row = int(column.argmin())
        excess = column[row] + step / 2 - loc
        if not (excess > 0 if step else problem.family.margin.supports(excess)):
            raise DataError(
                f"Column {name!r} has the value {column[row]:g} in {where(row)}, "
                f"{'below' if column[row] < loc else 'at'} the fixed location {loc:g}. Lower loc, pass "
                "loc='estimate', or drop such rows with threshold=."
            )


def _settle_ties(
    problem: Problem, recordings: list[Recording], auto: bool, at_threshold: bool, guessed: bool
) -> Problem:
    """Choose between exact values and rounding cells, find the tie line, and resolve ``auto``."""
    sample = problem.sample
    steps = np.array([recording.step for recording in recordings])
    crowding = ties.grid_crowding(sample, steps, problem.loc)
    # Locations and lines are pinned to within one part in n, and everything else to one part in its root.
    sharp = problem.loc is None or problem.fixed_line is not None or problem.family.singular
    tolerable = 0.1 / (sample.rows if sharp else 2 * np.sqrt(sample.rows))
    matters = crowding > tolerable
    relative = np.array([0.0 if recording.step or recording.exact else recording.relative for recording in recordings])
    if guessed and relative.any():
        typical = 2 * relative * np.abs(np.median(glance(sample.values), axis=0))
        if ties.grid_crowding(sample, typical, problem.loc) > 10 * tolerable:
            note = (
                f"The values have so few significant digits (a typical step is {typical.max():.1g}) that fitting them as "
                "exact overstates the ties and the precision. Pass resolution= with the typical step."
            )
            problem = _noted(problem, note, loudly=True)
    seen = f"The values sit on a grid of step {', '.join(f'{step:g}' for step in steps)}"

    if sample.margins == 2 and (sample.resolution is not None or (guessed and matters)):
        problem = _with_cells(problem, recordings, auto, at_threshold, crowding, guessed)
        if guessed and problem.sample.resolution is not None:
            note = f"{seen}, so they were fitted as rounded to it. Pass resolution= to confirm, or 0 if exact."
            problem = _noted(problem, note, loudly=True)
    else:
        if guessed and matters:
            note = f"{seen}, coarse enough to bias this fit: rounding is modelled for two columns only."
            problem = _noted(problem, note, loudly=True)
        problem = _with_exact(problem, recordings, auto, crowding)
    if auto:
        reason = "have a tie line" if problem.family.singular else "have no tie line"
        problem = _noted(problem, f"family='auto' chose {problem.family.name}: the data {reason}.")
    return problem


def _with_exact(problem: Problem, recordings: list[Recording], auto: bool, crowding: float) -> Problem:
    if not problem.family.singular:
        ties.refuse_ties(problem, recordings, crowding)
        return problem
    tied = ties.with_exact_ties(problem, recordings)
    if tied is None and auto:
        return replace(problem, family=BLOCK_BASU)
    if tied is None and (problem.fixed_line is None or ties.is_dependent(problem.sample)):
        raise ties.no_tie_line(problem)
    if tied is None:
        note = "The data have no ties, so the common shock's rate is near zero: the margins are fitted as independent."
        return _noted(problem, note, loudly=True)
    return tied


def _with_cells(
    exact: Problem, recordings: list[Recording], auto: bool, at_threshold: bool, crowding: float, guessed: bool
) -> Problem:
    sample, steps = exact.sample, np.array([recording.step for recording in recordings])
    problem = replace(exact, sample=replace(sample, resolution=steps))
    if at_threshold and sample.threshold is not None:
        # The kept rows start at the lower edge of the first cell above the threshold.
        lowest, step = sample.values.min(axis=0), np.where(steps > 0, steps, 1.0)
        edge = lowest - (np.ceil((lowest - sample.threshold) / step - 1e-6) - 0.5) * step
        problem = replace(problem, loc=np.where(steps > 0, edge, sample.threshold))
    if not problem.family.singular:
        if guessed:
            ties.warn_of_line(problem, recordings)
        return problem

    found = ties.candidates(problem, recordings)
    if problem.fixed_line is None:
        problem = replace(problem, hints=tuple(candidate.line for candidate in found[:_HINTS]))
    if found and found[0].significant:
        return problem
    continuous = replace(problem, family=BLOCK_BASU, hints=())
    if auto:
        return problem if crowding > _CROWDED and _height(problem) > _height(continuous) + 2 else continuous
    if crowding <= _CROWDED and problem.fixed_line is None:
        if guessed:
            raise ties.no_tie_line(problem)
        note = f"No tie line stands out from chance, so {problem.family.name} can show little dependence here."
        return _noted(problem, note, loudly=True)
    return problem


def _height(problem: Problem) -> float:
    """A Laplace estimate of the log evidence under the default priors, with a fixed seed: a choice is not random."""
    from bvpareto_bayes.kernels.target import ShockTarget
    from bvpareto_bayes.samplers.chains import Runner
    from bvpareto_bayes.samplers.tuning import tune

    rng = np.random.default_rng(0)
    with Runner(ShockTarget(with_priors(problem))) as runner:
        points, moves = tune(runner, rng, rngs := rng.spawn(2), 400)
        heights = runner.run(points, moves, 100, rngs).statistics["lp"]
    return float(heights.mean() + np.linalg.slogdet(moves.factor)[1])


def prepare_lomax(
    time: Any,
    group: Any = None,
    *,
    censored: Any = None,
    stop_after: int | None = None,
    priors: Mapping[str, Any] | None = None,
) -> LomaxProblem:
    """The problem that the arguments of `fit_lomax` describe."""
    times, codes, flags, labels, missing = take_lifetimes(time, group, censored, stop_after)
    notes = (f"{missing} unit(s) with a missing value were left out.",) * bool(missing)
    for note in notes:
        warn(note, DataWarning)
    return LomaxProblem(times, codes, flags, labels, stop_after and int(stop_after), notes=notes).with_priors(priors)
