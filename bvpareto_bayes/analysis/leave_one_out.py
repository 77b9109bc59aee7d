"""Each row's log density under the fit to the other rows, by Pareto-smoothed importance sampling.

A large sample gets the difference estimator (Magnusson, Andersen, Jonasson and Vehtari, 2020): a cheap guess for
every row, corrected by the errors of those guesses in a random subsample.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.model import components
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.threads import progress_of, threaded, using

ALL_ROWS, SUBSAMPLE = 2000, 1000
"""A sample of up to so many rows is taken whole, and a larger one by about so many."""

_PILOT_ROWS = 2
"""For each draw that is to be weighted."""

_HELD = 1 << 22
"""The most numbers in one table of draws by rows."""


class Terms(NamedTuple):
    """One fit's terms. The first two are of every row, and the rest of the rows that were chosen."""

    guess: np.ndarray
    guessed_penalty: np.ndarray
    elpd: np.ndarray
    penalty: np.ndarray
    pareto_k: np.ndarray


class Subsample(NamedTuple):
    """Rows that were chosen independently, each with its own chance."""

    rows: np.ndarray
    chances: np.ndarray

    def total(self, guess: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
        """The sum over all rows of what is ``exact`` for these, and its standard error from their choice."""
        errors = (exact - guess[self.rows]) / self.chances
        return float(guess.sum() + errors.sum()), float(np.sqrt((1 - self.chances) @ errors**2))

    def spread(self, guess: np.ndarray, exact: np.ndarray) -> float:
        """That sum's standard error from the data themselves."""
        centre = self.total(guess, exact)[0] / len(guess)
        return float(np.sqrt(max(self.total((guess - centre) ** 2, (exact - centre) ** 2)[0], 0.0)))


def leave_one_out(
    fits: Mapping[str, Fitted], size: int | None, rng: np.random.Generator
) -> tuple[Subsample, list[Terms]]:
    """The terms of each fit, at one subsample of about ``size`` rows, so that differences are paired."""
    rows = next(iter(fits.values())).rows
    size = size or (rows if rows <= ALL_ROWS else SUBSAMPLE)
    guesses, chances = [np.zeros((2, rows))] * len(fits), np.ones(rows)
    if size < rows:
        guesses = [_guesses(name, fitted, rng) for name, fitted in fits.items()]
        chances = _chances([penalty for _, penalty in guesses], size)
    chosen = np.flatnonzero(rng.random(rows) < chances)
    exact = [_exact(name, fitted, chosen) for name, fitted in fits.items()]
    return Subsample(chosen, chances[chosen]), [Terms(*a, *b) for a, b in zip(guesses, exact, strict=True)]


def _likelihoods(name: str, fitted: Fitted, rows: np.ndarray, draws: np.ndarray | slice = np.s_[:]) -> np.ndarray:
    found = fitted.pointwise(rows, draws)
    if not np.isfinite(found).all():
        raise MethodError(f"Some draws of {name!r} make a row impossible, so LOO fails. Fit it by an exact method.")
    return found


def _guesses(name: str, fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
    """Each row's mean log likelihood less half its variance, and that variance, from a few draws.

    Their plain mean would be too noisy. But all rows' log likelihoods move with the same few parameters, so weights
    that give the right mean in some pilot rows give it in nearly all.
    """
    count = 64 + 2 * len(components(fitted.model)) * min(len(fitted.model.alternatives()), 2)
    few = evenly(fitted.count, count)
    pilot = _likelihoods(
        name, fitted, rng.permutation(fitted.rows)[: min(_PILOT_ROWS * count, _HELD // fitted.count + 1)]
    )
    pilot = (pilot - pilot[few].mean(axis=0)) / np.maximum(pilot.std(axis=0), 1e-9)
    weights = 1 / len(few) + np.linalg.solve(
        pilot[few] @ pilot[few].T + np.eye(len(few)), pilot[few] @ pilot.mean(axis=0)
    )

    def guess(block: slice) -> np.ndarray:
        found = _likelihoods(name, fitted, np.arange(*block.indices(fitted.rows)), few)
        mean, variance = found.mean(axis=0), found.var(axis=0, ddof=1)
        return np.array([mean + weights @ (found - mean) - variance / 2, variance])

    return np.hstack(list(threaded(guess, blocks(fitted.rows, 4), f"Screening the rows of {name}")))


def _chances(variances: list[np.ndarray], size: int) -> np.ndarray:
    """Half the subsample goes by the rows' influence, which makes sure of those whose guesses are worst."""
    shares = sum(each / (each.sum() or 1.0) for each in variances) / len(variances)
    return np.minimum(size * (shares + 1 / len(variances[0])) / 2, 1.0)


def _exact(name: str, fitted: Fitted, rows: np.ndarray) -> np.ndarray:
    """The rows' ``elpd``, ``penalty`` and ``pareto_k``."""
    parts = []
    with progress_of(f"Leaving out the rows of {name}", len(rows)) as progress:
        for some in np.array_split(rows, min(len(rows), len(rows) * fitted.count // _HELD + 1)):
            with using(None, progressbar=False):
                found = _likelihoods(name, fitted, some)
            (elpd, pareto_k), top = compat.loo(fitted.values, fitted.chains, found), found.max(axis=0)
            parts.append([elpd, top + np.log(np.exp(found - top).mean(axis=0)) - elpd, pareto_k])
            progress.advance(len(some))
    return np.hstack(parts)
