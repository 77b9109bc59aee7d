"""The default estimator: the maximum of the actual likelihood, from no starting values."""

from itertools import combinations

import numpy as np

from bvpareto_bayes.errors import DataError, MethodError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, NOT_CONVERGED, Finding
from bvpareto_bayes.models.shocks.estimators.climbing import FEW_MARGINS, Best, evolve
from bvpareto_bayes.models.shocks.estimators.information import ShockEstimate
from bvpareto_bayes.models.shocks.estimators.surface import COMMON, TOTAL, Landscape, boundaries
from bvpareto_bayes.models.shocks.estimators.sweeps import Sweep
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.ties.search import TieLine

_ON_BOUNDARY = 1e-7
_CYCLES = 3
_FEW_TIES = 40

_UNCERTAIN = (
    "With more than two columns the likelihood jumps in several directions at once. This is the highest point that "
    "the search found; it cannot rule out a higher one."
)


@np.errstate(all="ignore")
def maximise(problem: Geometry) -> ShockEstimate:
    """The maximum of the likelihood, or the finding that there is none."""
    if problem.loc_is_unidentified:
        raise MethodError(
            "Every row entered above the locations, so the records cannot tell mu from sigma, and the likelihood has "
            "no single maximum. Fix loc (0 for amounts and durations), or use fit() with a prior."
        )
    surface = Landscape(problem)
    pairs = _pair_lines(surface) if surface.free_ratios and surface.margins > 2 else ()
    lines = [surface.on_line(line) for line in (*problem.hints, None, *pairs)]
    record = Best(surface, lines[0])
    leaders = _leaders(record, lines)
    if record.value == -np.inf:
        raise DataError("The likelihood overflows at every starting point. Rescale the data, or check loc and scale.")

    finished = not len(surface.rough) or _search_lines(record, leaders)
    (point,), (highest,), (level,), _ = record.climb(record.point[None])

    p = surface.at(point)
    findings = _escapes(surface, point) or boundaries(problem, p, _ON_BOUNDARY)
    if not (finished and level) and not any(finding.status == NO_MAXIMUM for finding in findings):
        message = "The search ended before the likelihood levelled off: it is very flat here. Fix loc or scale."
        findings = (*findings, Finding(NOT_CONVERGED, message))
    if p.alpha[0] < _ON_BOUNDARY * p.alpha[1:].min():
        p.alpha[0] = 0.0
    if p.theta is not None and p.theta > 1 - _ON_BOUNDARY:
        p = p._replace(theta=1.0)
    notes = (_UNCERTAIN,) if problem.has_jumps and problem.sample.margins > 2 else ()
    return ShockEstimate(problem.estimated(p), highest, record.steps, findings, notes, problem=problem, point=point)


def _leaders(record: Best, lines: list[np.ndarray]) -> np.ndarray:
    """The best point on the line of each of these points, highest first."""
    starts = np.array([record.surface.starts(line) for line in lines])
    points, values, _, _ = record.climb(np.concatenate(starts), roughly=len(record.surface.rough) > 0)
    order = np.argsort(-values)
    return points[order[np.sort(np.unique(order // starts.shape[1], return_index=True)[1])]]


def _search_lines(record: Best, leaders: np.ndarray) -> bool:
    """Move the line from where these points have it; whether the search finished.

    Sweeps follow the jumps of exact rows. The evolution strategy follows the kinks of other rows, the narrow valleys in
    which the line stays within the cells of rounded ties, and many margins at once.
    """
    surface, problem = record.surface, record.surface.problem
    blurred = problem.sample.is_coarse or any(problem.loose) or surface.margins > 2
    if blurred:
        for start in leaders[surface(leaders) > record.value - 30][: 1 if surface.margins > 2 * FEW_MARGINS else 3]:
            evolve(record, start)
    if problem.family.singular and problem.sample.rows * np.sin(record.point[COMMON]) ** 2 < _FEW_TIES:
        _try_rows(record)
    for cycle in range(1, _CYCLES + 1):
        before = record.value
        finished = problem.family.singular or surface.margins > FEW_MARGINS or _sweep(record, blurred)
        if blurred or problem.sample.marks:
            finished &= evolve(record, record.point, 2.0 if surface.margins == 2 else 1.0, cycle)
        # Those follow one mode of the smooth coordinates. If another is higher on this line, it is followed next.
        highest = record.value
        record.climb(surface.starts(record.point), roughly=True)
        if record.value < (highest + 1e-3 if surface.margins == 2 else before + 0.1):
            return finished
    return surface.margins > 2  # The search of many margins does not claim to be complete.


def _sweep(record: Best, blurred: bool) -> bool:
    surface, problem, finished = record.surface, record.surface.problem, True
    rows, margins = problem.sample.rows, range(surface.margins)
    kept = blurred | ~np.isin(np.arange(surface.size), surface.gaps)  # Exact pairs' locations start at their highest.
    # Rounding that blurs the line over many rows leaves no corners.
    cornered = surface.free_gaps and surface.margins == 2 and rows * problem.blur < 10 and not problem.loose.any()
    for margin in margins[surface.margins == 2 :] if surface.free_ratios else ():
        sweep = Sweep(record, record.point * kept, margin)
        finished &= sweep.search(depth=4.0 * cornered)
        if cornered:
            sweep.search_corners()
        # Beyond the last row on either side, and everywhere if there is no common shock, the ratio is smooth.
        ends = [sweep.points[k] for k in (0, -1) if sweep.values[k] > record.value - 10]
        record.climb(np.array([record.point, *ends]), np.append(surface.smooth, surface.ratios[1]))
    # Corners are predicted from a steady cost of lowering a location, which few rows do not give.
    if surface.free_gaps and (not surface.free_ratios or rows < 200 or surface.margins > 2):
        for margin in margins:
            finished &= Sweep(record, record.point * kept, margin, by_location=True).search()
    return finished


def _pair_lines(surface: Landscape) -> list[TieLine]:
    """The line that each margin's fits with every other one suggest, and the median of those.

    The true line of many margins is a sharp mode, which a broad lesser one can hide.
    """
    problem, logs = surface.problem, np.zeros((surface.margins, surface.margins))
    for pair in map(list, combinations(range(surface.margins), 2)):
        sample = Sample(subsample(problem.sample.values)[:, pair], ("first", "second"))
        sigma = maximise(type(problem)(sample, problem.family, surface.top[pair], None)).values["sigma"]
        logs[pair, pair[::-1]] = np.log(sigma[::-1] / sigma)
    middle = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    return [TieLine(surface.top, np.exp(each - each[0])) for each in (*logs, middle)]


def _try_rows(record: Best) -> None:
    """A few rounded ties do not mark one line: any that meets a row or two is a valley of its own."""
    surface = record.surface
    lines = np.array([*map(surface.on_line, _lines_through_rows(surface)), record.point])
    points = surface.moved(record.point, surface.rough, lines[:, surface.rough])
    points[:, COMMON] = max(record.point[COMMON], 0.2)
    points = surface.with_rates(points)
    points, logs, _, _ = record.climb(points[np.argsort(-surface(points))[:32]], roughly=True)
    for start in points[np.argsort(-logs)[:4]]:
        evolve(record, start)


def _lines_through_rows(surface: Landscape) -> list[TieLine]:
    """Lines through a row each, or two where neither the locations nor the ratio are known."""
    problem = surface.problem
    rows = subsample(problem.sample.complete if len(problem.sample.complete) else problem.sample.typical, 500)
    if problem.direction is not None:
        return [TieLine(row, problem.direction) for row in rows]
    if problem.loc is None:
        rows = subsample(rows, 50)
        first, second = rows[np.array(np.triu_indices(len(rows), 1))]
    else:
        first, second = rows, problem.loc
    slopes = (first - second)[:, 1] / (first - second)[:, 0]
    return [TieLine(row, np.array([1.0, k])) for row, k in zip(first, slopes, strict=True) if 0 < k < np.inf]


def _escapes(surface: Landscape, point: np.ndarray) -> tuple[Finding, ...]:
    """The finding that the point is on its way out of the parameter space, if it is."""
    problem, p, burr = surface.problem, surface.at(point), surface.problem.family.burr
    high, low = point > surface.upper - 1.5, point < surface.lower + 1.5
    far = np.any(point[surface.gaps] > surface.upper[surface.gaps] / 4) or (surface.slides and high[surface.slide])
    # The Burr III margin that is nearest to its location may have an infinite density there.
    rate = p.alpha[0] + p.alpha[1 + ((problem.sample.ceiling - p.mu) / p.sigma).argmin()]
    if surface.collapsed(point[None])[0] or (burr and surface.slides and not problem.loose.any() and p.c * rate < 1):
        way = "without bound as " + (
            "mu nears the smallest value. Fix loc" if burr else "sigma shrinks around the smallest value. Fix scale"
        )
    elif point[surface.theta] > surface.upper[surface.theta] - 6:
        way = "as theta tends to 0. Fix scale, or use the family without compounding"
    elif far or (burr and high[surface.c]):
        way = f"as {'mu falls' if far else 'c grows'} without limit. Fix loc and scale"
    elif high[TOTAL] and not burr:
        way = "as alpha and sigma grow together, toward an exponential tail: the data are not heavy-tailed. Fix scale"
    elif high[TOTAL] or high[surface.scale] or low[surface.scale] or (high | low)[surface.ratios].any():
        way = "as sigma tends to 0 or to infinity. Fix scale"
    else:
        return ()
    return (Finding(NO_MAXIMUM, f"The likelihood has no maximum. It keeps rising {way}, or use fit() with a prior."),)
