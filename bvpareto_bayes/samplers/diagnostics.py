"""Rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021, Bayesian Analysis 16).

They equal ArviZ's, and are here because importing ArviZ takes longer than most fits.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

GOOD_R_HAT = 1.01
GOOD_ESS = 400
MORE_DRAWS = "Raise draws and tune."


class Mixing(NamedTuple):
    ess_bulk: float
    ess_tail: float
    r_hat: float


def components(posterior: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar of a posterior group, labelled as ArviZ labels it, with its draws by ``(chain, draw)``."""
    for name, variable in posterior.data_vars.items():
        if "flag_meanings" in variable.attrs:  # Labels, which have no mean.
            continue
        variable = variable.transpose("chain", "draw", ...)
        labels = [[str(label) for label in variable[dim].values] for dim in variable.dims[2:]]
        values = variable.values.reshape(*variable.shape[:2], -1)
        for i, index in enumerate(product(*labels)):
            yield (f"{name}[{', '.join(index)}]" if index else name), np.ascontiguousarray(values[..., i], dtype=float)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


@lru_cache(maxsize=2)
def _normal_scores(count: int) -> np.ndarray:
    """The score of each rank from 1 to ``count``, in halves, since tied draws share their ranks."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _rank_normalise(draws: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    return _normal_scores(draws.size)[2 * counts.cumsum() - counts - 1][which].reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> float:
    return np.sqrt(draws.mean(axis=1).var(ddof=1) / draws.var(axis=1, ddof=1).mean() + 1 - 1 / draws.shape[1])


def _ess(draws: np.ndarray) -> float:
    """By Geyer's initial monotone sequence."""
    length, means = draws.shape[1], draws.mean(axis=1)
    spectrum, between = np.fft.rfft(draws - means[:, None], 2 * length), means.var(ddof=1)
    covariance = np.fft.irfft(np.sum(np.abs(spectrum) ** 2, axis=0))[: max(length - 1, 2)] / draws.size
    if covariance[0] == between == 0:
        return draws.size
    rho = 1 - (covariance[0] * length / (length - 1) - covariance) / (covariance[0] + between)
    rho[0] = 1
    pairs = rho[0:-1:2] + rho[1::2]
    end = np.argmax(np.append(pairs[:-1] <= 0, True))
    last = rho[2 * end] if pairs[end] >= 0 else max(rho[2 * end], 0)
    return draws.size / max(-1 + 2 * np.minimum.accumulate(pairs[:end]).sum() + last, 1 / np.log10(draws.size))


@np.errstate(all="ignore")
def mixing(draws: np.ndarray) -> Mixing:
    """The diagnostics of one scalar's draws, by ``(chain, draw)``. One chain is judged by its two halves."""
    if draws.shape[1] < 4 or not np.isfinite(draws).all():
        return Mixing(np.nan, np.nan, np.nan)
    halves = _split(draws)
    scores, folded = _rank_normalise(halves), _rank_normalise(np.abs(halves - np.median(halves)))
    tail = min(_ess(halves <= level) for level in np.quantile(draws, [0.05, 0.95]))
    return Mixing(float(_ess(scores)), float(tail), float(max(_r_hat(scores), _r_hat(folded))))


def mcse(draws: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean."""
    return float(draws.std(ddof=1) / np.sqrt(_ess(_split(draws)))) if draws.shape[1] >= 4 else np.nan


def verdict(scalars: Iterable[tuple[str, np.ndarray]], share: float = 1.0) -> str | None:
    """What is wrong with the chains of `components`, or None. Long chains that pass when thinned need no more work."""
    mixings = {}
    for label, draws in scalars:
        stride = min(draws.size // (10 * GOOD_ESS), draws.shape[1] // 100)
        if stride < 2 or complaint({label: mixing(draws[:, ::stride])}):
            mixings[label] = mixing(draws)
    return complaint(mixings, share)


def complaint(mixings: Mapping[str, Mixing], share: float = 1.0) -> str | None:
    """What is wrong with the chains, in plain words, or None. Less is asked of a mere ``share`` of a result."""
    most, fewest, faults = 1 + (GOOD_R_HAT - 1) / share, GOOD_ESS * share, []
    if disagree := [(m.r_hat, label) for label, m in mixings.items() if not m.r_hat <= most]:
        r_hat, label = max(disagree)
        faults.append(f"the chains disagree (R-hat is {r_hat:.3f} for {label}; it should be below {most:.3g})")
    if few := [(min(m[:2]), label) for label, m in mixings.items() if not min(m[:2]) >= fewest]:
        ess, label = min(few)
        faults.append(f"the effective sample size (ESS) of {label} is {ess:.0f}, where {fewest:.0f} is needed")
    return f"Do not trust these draws yet: {' and '.join(faults)}. {MORE_DRAWS}" if faults else None
