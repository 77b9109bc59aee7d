"""The log likelihood of a shock model, on coordinates made for climbing it."""

from itertools import product

import numpy as np

from bvpareto_bayes.models.estimate import BOUNDARY, Finding
from bvpareto_bayes.models.parameters import flatten
from bvpareto_bayes.models.shocks.family import Parameters, take
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.numerics.peaks import derivatives
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.ties.search import TieLine
from bvpareto_bayes.support.types import Array

TOTAL, COMMON = 0, 1

LARGEST_RATE = 2e4
"""With the scales free, a Pareto tail this light is an exponential one, and rounding error begins to hide the rest."""

_FLOOR = 1e-12


def _angles(rates: np.ndarray) -> np.ndarray:
    """Those whose squared sines are each rate's share of itself and the later ones, along the first axis."""
    return np.arctan2(np.sqrt(rates[:-1]), np.sqrt(rates[:0:-1].cumsum(axis=0)[::-1]))


class Landscape:
    """Maps points, the rows of an array, to parameters and to log likelihoods.

    A point holds the log total rate; angles whose squared sines divide it among the shocks; the log of a factor on
    all scales; ``arccosh(1 / theta)``; log ``c``; the log of how far the locations slide down the tie line;
    each scale's own log factor; and each location's gap below its ceiling. The angles and the ``arccosh`` fold at the
    boundary of the parameter space, which makes a maximum there an ordinary stationary point.

    Attributes
    ----------
    smooth
        The free coordinates that leave the line ``z1 = z2`` where it is, so that no row changes sides.
    rough
        The free coordinates that move it.
    lower, upper
        A box beyond which the search takes the likelihood to have no maximum.
    """

    def __init__(self, problem: Geometry) -> None:
        self.problem, self._rows = problem, Rows(problem)
        sample, family = problem.sample, problem.family
        self.margins = margins = sample.margins
        self.angles, self.own = slice(COMMON, margins + 1), np.arange(2, margins + 1)
        self.scale, self.theta, self.c, self.slide = range(margins + 1, margins + 5)
        self.ratios = np.arange(margins + 5, 2 * margins + 5)
        self.gaps = self.ratios + margins
        self.size = 3 * margins + 5

        self.unit, self.gap_unit = problem.guess().sigma, problem.first_gap
        self.top = problem.highest_loc
        self._burr = family.burr
        # A Pareto density falls from its location on, so along a given line the highest location is the best,
        # unless it is loose.
        self.slides = bool(self._burr or problem.loose.any()) and problem.loc is None and problem.line is not None
        self.free_ratios = problem.direction is None
        self.free_gaps = problem.loc is None and problem.line is None
        optional = [problem.scale is None, family.compound, self._burr, self.slides]
        self.smooth = np.r_[: self.scale, self.scale + np.flatnonzero(optional)]
        self.rough = np.r_[self.ratios[1:] if self.free_ratios else [], self.gaps if self.free_gaps else []].astype(int)
        self._set_box()

    def _set_box(self) -> None:
        problem, box = self.problem, np.tile([-np.inf, np.inf], (self.size, 1))
        least, most = np.log(problem.sample.excess_quantiles(problem.loc, [0.0, 1.0]) / self.unit)
        excess, gaps = subsample(problem.sample.typical, 512) - self.top, 1e3 * problem.spread / self.gap_unit
        self._smallest_scales = least - 10
        self._usual_c = np.log(1.5 / max(np.log((excess / self.unit)[excess > 0]).std(), 1e-12)) if self._burr else 0.0
        box[self.scale] = least.min() - 14, most.max() + 20
        box[self.ratios] = np.outer(most.max() - least.min() + 14, [-1, 1])
        box[self.gaps] = np.outer(gaps, [-1, 1])
        box[self.slide] = -14, np.log(gaps[0])
        box[self.theta] = -18, 18
        box[self.c] = self._usual_c - 7, self._usual_c + 7
        self.lower, self.upper = box.T
        if problem.scale is None:
            self.upper[TOTAL] = np.log(LARGEST_RATE)

    def parameters(self, points: np.ndarray) -> Parameters:
        """The parameters of a batch of points."""
        alpha, total = np.empty((len(points), self.margins + 1)), np.exp(points[:, TOTAL])
        angles = points[:, self.angles]
        taken, left = np.sin(angles) ** 2, np.cos(angles) ** 2 + _FLOOR
        taken[:, 1:] += _FLOOR
        alpha[:, :-1], alpha[:, -1] = taken, 1.0
        alpha[:, 1:] *= left.cumprod(axis=1)
        alpha *= total[:, None]
        sigma = self.unit * np.exp(points[:, self.scale, None] + points[:, self.ratios])
        mu = self.top - self.gap_unit * np.abs(points[:, self.gaps])
        if self.slides:
            mu = mu - self.unit * (self.gap_unit[0] / self.unit[0]) * np.exp(points[:, self.slide, None])
        theta = 1 / np.cosh(points[:, self.theta]) if self.problem.family.compound else None
        return Parameters(alpha, mu, sigma, theta, np.exp(points[:, self.c]) if self._burr else None)

    def scalars(self, points: np.ndarray) -> np.ndarray:
        """The estimated parameters of a batch of points, flattened."""
        return flatten(self.problem.estimated(self.parameters(points)), (len(points),))

    def at(self, point: np.ndarray) -> Parameters:
        """The parameters of one point."""
        return take(self.parameters(point[None]), 0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._rows.log_likelihoods(self.parameters(points))

    def hessian(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        return derivatives(self, point[None], self(point[None]), free)[1][0]

    def line_steps(self, point: np.ndarray) -> np.ndarray:
        """By coordinate: columns that move the line, or slide along it, by about a standard error."""
        problem, steps = self.problem, np.eye(self.size)
        across = 2 / np.sqrt(problem.sample.rows) * (problem.blur if problem.family.singular else 1)
        steps[self.ratios] *= across
        steps[self.gaps] /= 2
        if problem.family.singular and self.free_gaps:  # Rounded ties let the locations move little but along it.
            along = self.at(point).sigma / self.gap_unit
            steps[-2:, -2] = 0.5 * along / along.max()
            steps[-1, -1] = min(across * problem.spread[1] / self.gap_unit[1], 0.5)
        return steps

    def encode(self, alpha: np.ndarray, theta: Array = 1.0, c: Array = 1.0) -> np.ndarray:
        """The point of these parameters, where the margins are known."""
        point = np.zeros(self.size)
        point[self.angles] = _angles(alpha)
        point[[TOTAL, self.theta, self.c]] = np.log(alpha.sum()), np.arccosh(1 / theta), np.log(c)
        return point

    def unfolded(self, points: np.ndarray) -> np.ndarray:
        """The same parameters on the first fold of each coordinate, where points can be averaged."""
        points = points.copy()
        angles = points[..., self.angles]
        angles[...] = np.abs((angles + np.pi / 2) % np.pi - np.pi / 2)
        for at in (self.theta, self.gaps):
            points[..., at] = np.abs(points[..., at])
        return points

    def moved(self, point: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Copies of a point with other values at some coordinates, and the same geometric mean of the scales."""
        points = np.tile(point, (len(values), 1))
        points[:, at] = values
        points[:, self.scale] -= (points - point)[:, self.ratios].mean(axis=1)
        return points

    def on_line(self, line: TieLine | None = None) -> np.ndarray:
        """A point with the locations high and the scales of the data's size, on ``line`` if one is given."""
        point = np.zeros(self.size)
        if line is not None and self.free_ratios:
            logs = np.log(line.direction / self.unit)
            point[self.ratios] = logs - logs[0]
        if self.free_gaps:
            mu = self.top - self.problem.sample.steps - (self._burr | self.problem.loose) * self.gap_unit
            mu = mu if line is None else line.at(line.position(mu).min())
            point[self.gaps] = (self.top - mu) / self.gap_unit
        return point

    def starts(self, point: np.ndarray) -> np.ndarray:
        """Points on the line of ``point``, spread over the shapes that can each hold a mode."""
        problem = self.problem
        angles = (0.8,) if problem.family.singular else (0.4, 1.1)
        scales = (-1.0, 1.5) if problem.scale is None else (0.0,)
        thetas = (0.6, 2.0, 4.5) if problem.family.compound else (0.0,)
        slides = (0.0, 3.0) if self.slides else (0.0,)
        choices = list(product(angles, scales, thetas, slides))
        points = np.tile(point, (len(choices), 1))
        points[:, [COMMON, self.scale, self.theta, self.slide]] = choices
        points[:, self.scale] -= point[self.ratios].mean()
        points[:, self.c] = self._usual_c
        return self.with_rates(points)

    def with_rates(self, points: np.ndarray) -> np.ndarray:
        """The points, with the total rate and the own shocks' shares matched to the mean cumulative hazards."""
        points, p = points.copy(), self.parameters(points)
        z = np.maximum((subsample(self.problem.sample.typical, 256) - p.mu[:, None]) / p.sigma[:, None], 1e-12)
        e = self.problem.family.cumulative_hazard(np, z, None if p.c is None else p.c[:, None, None])
        points[:, TOTAL] = -np.log(e.min(axis=2).mean(axis=1))
        if p.theta is not None:
            theta = np.minimum(p.theta, 0.99)
            points[:, TOTAL] += np.log(-theta * np.log(theta) / (1 - theta))
        points[:, self.own] = _angles(1 / e.mean(axis=1).T).T
        return np.clip(points, self.lower, self.upper)

    def collapsed(self, points: np.ndarray) -> np.ndarray:
        """Which points are falling into the spike that a row at the very location makes of the likelihood."""
        spike = self.slides & (points[:, self.slide] < self.lower[self.slide] + 1)
        if self._burr or self.problem.scale is not None:
            return spike
        return (points[:, self.scale, None] + points[:, self.ratios] < self._smallest_scales).any(axis=1)


def boundaries(problem: Geometry, p: Parameters, within: float) -> tuple[Finding, ...]:
    """The edges of the parameter space that ``p`` is ``within`` a relative distance of."""
    # An own rate is compared with its margin's whole rate, since margins on different scales differ without limit.
    common, own, (label, *margins) = p.alpha[0], p.alpha[1:], problem.coords["shock"]
    messages = [f"alpha[{name}] tends to 0" for name in np.extract(own < within * (common + own), margins)]
    if common < within * (common + own.min()):
        messages.append(f"alpha[{label}] is 0, so the data show no common shock")
    if p.theta is not None and p.theta > 1 - within:
        messages.append("theta is 1, so the data show no compounding")
    return tuple(Finding(BOUNDARY, f"The estimate is on the boundary: {message}.") for message in messages)
