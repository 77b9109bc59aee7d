"""The thesis's Gibbs schemes whose conditionals belong to no joint posterior: `marginal`, and the reference prior."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, MethodError, warn
from bvpareto_bayes.models.prior_sets import alpha_terms, is_builtin
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.priors import Jeffreys, Reference, information_determinant
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.slice_update import slice_move, tuned_width
from bvpareto_bayes.support.progress import Progress

MARGINAL = (
    "mu and sigma are drawn from each margin's own likelihood (and, under marshall-olkin, alpha with expected counts "
    "in place of the observed ties), which targets no joint posterior; the intervals need not cover."
)
REFERENCE = "The conditional reference priors need not belong to any joint prior, so the chain targets no posterior."

_REACH = 150.0


def marginal_log_likelihood(alpha: np.ndarray, margin: int, z: np.ndarray, singular: bool) -> float:
    """Of one standardised margin, up to terms in ``alpha`` alone. `Marginal.logpdf`, cut down for an inner loop."""
    e, rate = np.log1p(z), alpha[0] + alpha[1 + margin]
    result = -(rate + 1) * e.sum()
    return result if singular else result + np.log(rate - alpha[0] * np.exp(-alpha[2 - margin] * e)).sum()


def reference_square(alpha: list[float], shock: int, counts: list[float], singular: bool) -> float:
    """Minus the log likelihood's second derivative in one rate; ``counts`` are ties, ``e1 < e2``, and the rest."""
    common, first, second = alpha
    later = counts[1] / (common + second) ** 2, counts[2] / (common + first) ** 2
    square = counts[shock] / alpha[shock] ** 2 + (sum(later) if shock == 0 else later[2 - shock])
    if not singular:
        square += sum(counts) * (1 / sum(alpha) ** 2 - (shock > 0) / (first + second) ** 2)
    return square


class _Scheme:
    """The conditional log densities, each as a path through the current parameters."""

    def __init__(self, problem: ShockProblem, marginal: bool) -> None:
        self.problem, self.marginal, self.singular = problem, marginal, problem.family.singular
        self.x, self.prior = problem.sample.values, problem.priors["alpha"][0]
        self.each, self.total = alpha_terms(problem.priors["alpha"], 3)
        self.terms = {
            name: [prior.terms(problem.parameters[name].support) for prior in group]
            for name, group in problem.priors.items()
        }
        self.rows = None if marginal else Rows(problem)
        both, apart = [np.ones(2)], list(np.eye(2))
        self.margin_moves: list[tuple[str, np.ndarray]] = []
        if problem.loc is None:
            self.margin_moves += [("mu", mask) for mask in (apart if problem.line is None else both)]
        if problem.scale is None:
            self.margin_moves += [("sigma", mask) for mask in (apart if problem.direction is None else both)]

    def statistics(self, p: Parameters) -> tuple[list[float], list[float]]:
        """The counts of the three kinds of row, and the summed exposures to the three shocks."""
        e = likelihood.exposures(np, self.problem.family, p, self.x)
        top = likelihood.largest(np, self.problem.family, p, self.x, likelihood.TIE_TOLERANCE * self.singular)
        second, first = float(np.sum(~top[:, 0])), float(np.sum(~top[:, 1]))
        counts = [len(e) - first - second, second, first] if self.singular else [0.0, second, len(e) - second]
        return counts, [float(np.maximum(*e.T).sum()), *e.sum(axis=0).tolist()]

    def rate_path(self, start: list[float], shock: int, counts: list[float], sums: list[float], t: float) -> float:
        """The conditional of one rate, on its logarithm."""
        if abs(math.log(start[shock]) + t) > _REACH:
            return -math.inf
        alpha = start.copy()
        alpha[shock] = rate = start[shock] * math.exp(t)
        common, first, second = alpha
        result = t - rate * sums[shock] + counts[0] * math.log(common)
        result += counts[1] * math.log(first * (common + second)) + counts[2] * math.log(second * (common + first))
        if not self.singular:
            result += sum(counts) * math.log(sum(alpha) / (first + second))
        if isinstance(self.prior, Reference):
            square = reference_square(alpha, shock, counts, self.singular)
            return result + math.log(square) / 2 if square > 0 else math.nan
        if isinstance(self.prior, Jeffreys):
            return result + math.log(information_determinant(common, first, second, self.singular)) / 2
        return result + self.each[shock].log_density(math, rate) + self.total.log_density(math, sum(alpha))

    def moved(self, p: Parameters, name: str, mask: np.ndarray, t: float) -> Parameters:
        if name == "sigma":
            return p._replace(sigma=p.sigma * np.exp(t * mask))
        line, gap = self.problem.line, self.problem.first_gap
        return p._replace(mu=p.mu + t * mask * gap if line is None else line.at(line.position(p.mu)[0] + t * gap[0]))

    def margin_path(self, start: Parameters, name: str, mask: np.ndarray, t: float) -> float:
        """The conditional of a location or of a log scale."""
        p = self.moved(start, name, mask, t)
        if abs(t) > _REACH or np.any(p.mu > self.problem.sample.ceiling):
            return -math.inf
        values = getattr(p, name)
        result = sum(terms.log_density(math, value) for terms, value in zip(self.terms[name], values, strict=False))
        result += np.log(values[: len(self.terms[name])]).sum() if name == "sigma" else 0.0
        if self.rows is not None:
            return result + self.rows.log_likelihood(p)
        for j in np.flatnonzero(mask).tolist():
            z = (self.x[:, j] - p.mu[j]) / p.sigma[j]
            result += marginal_log_likelihood(p.alpha, j, z, self.singular) - len(z) * math.log(p.sigma[j])
        return result


def _chain(scheme: _Scheme, settings: Settings, rng: np.random.Generator, progress: Progress) -> list[Parameters]:
    p, kept = scheme.problem.guess(), []
    widths = np.ones(3 + len(scheme.margin_moves))
    gaps = isinstance(scheme.prior, Reference) and settings.method != "step-out"

    def update(path: Callable[[float], float], index: int, step: int) -> float:
        height = path(0.0)
        # Another rate's move can leave this one's reference prior undefined; any defined point is then taken.
        move = slice_move(path, height if height > -math.inf else -1e300, widths[index], rng, gaps and index < 3)
        if step < settings.tune:
            widths[index] = np.clip(tuned_width(widths[index], move, step), 1e-6, 20)
        return move.distance

    counts, sums = scheme.statistics(p)
    alpha = (p.alpha * np.exp(0.3 * rng.standard_normal(3))).tolist()
    for step in range(settings.tune + settings.draws):
        if scheme.marginal and scheme.singular:
            counts = [len(scheme.x) * rate / sum(alpha) for rate in alpha]
        for shock in range(3):
            alpha[shock] *= math.exp(update(partial(scheme.rate_path, alpha, shock, counts, sums), shock, step))
        p = p._replace(alpha=np.array(alpha))
        for index, move in enumerate(scheme.margin_moves, 3):
            p = scheme.moved(p, *move, update(partial(scheme.margin_path, p, *move), index, step))
        if scheme.margin_moves:
            counts, sums = scheme.statistics(p)
        if step >= settings.tune:
            kept.append(p)
        progress.advance()
    return kept


def conditional_draws(problem: ShockProblem, settings: Settings, rng: np.random.Generator) -> Draws:
    """Slice within Gibbs over the scheme's conditionals."""
    marginal, reference = settings.method == "marginal", isinstance(problem.priors["alpha"][0], Reference)
    what, sample = "method='marginal'" if marginal else "Reference()", problem.sample
    if problem.family.extras or sample.margins > 2 or sample.resolution is not None or sample.censored is not None:
        raise MethodError(
            f"{what} is defined for two exact, uncensored columns under marshall-olkin or block-basu. "
            "Use the default method and priors here."
        )
    if not is_builtin(problem.priors):
        raise MethodError(f"{what} needs priors from bv.priors, not PyMC's.")
    if marginal and len(problem.sizes) == 1:
        raise MethodError("method='marginal' estimates loc and scale, but both are fixed. Use the default method.")
    scheme = _Scheme(problem, marginal)
    with Progress("Sampling", settings.chains * (settings.tune + settings.draws), settings.progressbar) as progress:
        chains = [_chain(scheme, settings, own, progress) for own in rng.spawn(settings.chains)]
    posterior = {name: np.array([[getattr(p, name) for p in chain] for chain in chains]) for name in problem.sizes}
    alpha = posterior["alpha"]
    if reference and np.any(np.mean(alpha[..., 1:].sum(axis=-1) < 1e-3 * alpha[..., 0], axis=1) > 0.01):
        warn(
            "A chain has drifted to zero in both margins' own rates, where the reference prior grows without bound "
            "and the likelihood does not vanish. Its draws mean nothing; use Jeffreys().",
            ConvergenceWarning,
        )
    return Draws(posterior, approximation=" ".join([MARGINAL] * marginal + [REFERENCE] * reference))
