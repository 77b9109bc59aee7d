"""Each row's log density under the fit to the other rows, by Pareto-smoothed importance sampling.

A large sample gets the difference estimator (Magnusson, Andersen, Jonasson and Vehtari, 2020): a cheap guess for
every row, corrected by the errors of those guesses in a random subsample.
"""

from collections.abc import Mapping

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import ConvergenceWarning, MethodError, OptionError, warn
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.numerics.smoothing import pareto_smoothed
from bvpareto_bayes.support.threads import threaded

ALL_ROWS = 2000
"""A sample of up to so many rows is taken whole."""

_GOOD_K = 0.7
_SLIGHT = 0.05
"""A row with a smaller part in ``p_loo`` has weights that hardly vary, and their shape is free of scale."""


def leave_one_out(
    fits: Mapping[str, Fitted], size: int | None, rng: np.random.Generator, notes: list[str]
) -> dict[str, np.ndarray]:
    """The columns of `compare`; it adds to the ``notes``. All fits share one subsample, so differences are paired."""
    rows = next(iter(fits.values())).rows
    size = size or (rows if rows <= ALL_ROWS else min(300 + rows // 200, 1000))
    for name, fitted in fits.items():
        if fitted.count < 100:
            raise OptionError(f"LOO needs at least 100 draws, and {name!r} has {fitted.count}. Raise draws.")
        if "mu" in fitted.model.parameters and fitted.sample.floor is None:
            notes.append(
                f"{name}: no draw has a location above a column's smallest value, as a fit without that row would, "
                "so elpd_loo may be too high by about 1 a column."
            )
    guess, variance = np.zeros((2, len(fits), rows))
    chances = np.ones(rows)
    if size < rows:
        guess, variance = np.stack([_guesses(*each, rng) for each in fits.items()], axis=1)
        # Half the subsample goes by the rows' influence, which makes sure of those whose guesses are worst.
        shares = np.mean(variance / (variance.sum(axis=1, keepdims=True) + 1e-300), axis=0)
        chances = np.minimum(size * (shares + 1 / rows) / 2, 1.0)
    chosen = np.flatnonzero(rng.random(rows) < chances)
    elpd, penalty, pareto_k = np.stack([_exact(*each, chosen) for each in fits.items()], axis=1)
    for name, poor in zip(fits, np.sum((pareto_k > _GOOD_K) & (penalty > _SLIGHT), axis=1), strict=True):
        if poor:
            notes.append(
                f"{name}: {poor} row(s) have a Pareto k above {_GOOD_K}: each moves the posterior so much that its "
                "LOO term is unreliable, and probably too high. Prefer the Bayes factor."
            )
            warn(notes[-1], ConvergenceWarning)

    def total(guess: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """Each fit's sum over all the rows."""
        return guess.sum(axis=1) + (exact - guess[:, chosen]) @ (1 / chances[chosen])

    def errors(guess: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """That sum's standard errors: from the data themselves, and from the choice of rows."""
        centre, missed = total(guess, exact)[:, None] / rows, (exact - guess[:, chosen]) / chances[chosen]
        of_data = total((guess - centre) ** 2, (exact - centre) ** 2).clip(0)
        return np.sqrt([of_data, missed**2 @ (1 - chances[chosen])])

    sums = total(guess, elpd)
    se, own = errors(guess, elpd)
    dse, paired = errors(guess - guess[sums.argmax()], elpd - elpd[sums.argmax()])
    columns = {"elpd_loo": sums, "se": se, "elpd_diff": sums - sums.max(), "dse": dse}
    columns |= {"p_loo": total(variance, penalty), "pareto_k": pareto_k.max(axis=1)}
    if len(chosen) == rows:
        return columns
    notes.append(
        f"LOO is estimated from {len(chosen):,} of the {rows:,} rows. If subsampling_dse is not small beside elpd_diff "
        "or dse, raise subsample."
    )
    return columns | {"subsampling_se": own, "subsampling_dse": paired}


def terms(log_likelihood: np.ndarray) -> np.ndarray:
    """Each row's log density when it is left out, what that loses, and its Pareto k; from a table by draw and row."""
    raw, smoothed, pareto_k = pareto_smoothed(-log_likelihood.T.copy())
    ratios, top = np.divide(smoothed, raw, np.ones_like(raw), where=raw > 0), log_likelihood.max(axis=0)
    elpd = log_likelihood.min(axis=0) + np.log(ratios.sum(axis=1) / smoothed.sum(axis=1))
    return np.array([elpd, top + np.log(np.exp(log_likelihood - top).mean(axis=0)) - elpd, pareto_k])


def _likelihoods(name: str, fitted: Fitted, rows: np.ndarray, draws: np.ndarray | slice = np.s_[:]) -> np.ndarray:
    found = fitted.pointwise(rows, draws)
    if not np.isfinite(found).all():
        raise MethodError(f"Some draws of {name!r} make a row impossible, so LOO fails. Fit it by an exact method.")
    return found


def _exact(name: str, fitted: Fitted, rows: np.ndarray) -> np.ndarray:
    parts = [rows[block] for block in blocks(len(rows), fitted.count // 6)]
    return np.hstack(list(threaded(lambda some: terms(_likelihoods(name, fitted, some)), parts, f"LOO of {name}")))


def _guesses(name: str, fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
    """Each row's mean log likelihood less half its variance, and that variance, from a few draws.

    Their plain mean would be too noisy. But all rows' log likelihoods move with the same few parameters, so weights
    that give the right mean in some pilot rows give it in nearly all.
    """
    few = evenly(fitted.count, 48 + 2 * len(fitted.model.components()) * min(len(fitted.model.alternatives()), 2))
    pilot = _likelihoods(name, fitted, rng.permutation(fitted.rows)[: min(2 * len(few), 2**22 // fitted.count + 1)])
    pilot = (pilot - pilot[few].mean(axis=0)) / np.maximum(pilot.std(axis=0), 1e-9)
    weights = np.linalg.solve(pilot[few] @ pilot[few].T + np.eye(len(few)), pilot[few] @ pilot.mean(axis=0))

    def guess(block: slice) -> np.ndarray:
        found = _likelihoods(name, fitted, np.arange(*block.indices(fitted.rows)), few)
        mean, variance = found.mean(axis=0), found.var(axis=0, ddof=1)
        return np.array([mean + weights @ (found - mean) - variance / 2, variance])

    return np.hstack(list(threaded(guess, blocks(fitted.rows, 32), f"Screening the rows of {name}")))
