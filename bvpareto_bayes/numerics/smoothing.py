"""Pareto-smoothed importance weights (Vehtari and others, 2024, JMLR 25).

They equal ArviZ's for independent draws, and are here because importing ArviZ takes longer than most fits.
"""

import math

import numpy as np


@np.errstate(all="ignore")
def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights along the last axis, in rising order up to 1; the same, smoothed; and the shape of their tail.

    Weights that are level at the top stay as they are. They are harmless, unless a few hold most of the total.
    """
    from scipy.special import softmax

    raw, count = np.exp(np.sort(log_weights) - log_weights.max(-1, keepdims=True)), log_weights.shape[-1]
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    body, top = np.split(raw, [-size], axis=-1)
    tail, nodes = top - body[..., -1:], 30 + math.isqrt(size)
    # The generalised Pareto estimate of Zhang and Stephens (2009), drawn a little toward a shape of 0.5.
    quartile = tail[..., [(size + 2) // 4 - 1]]
    b = 1 / tail[..., -1:] + (1 - np.sqrt(nodes / np.arange(0.5, nodes))) / (3 * quartile)
    k = np.log1p(-b[..., None] * tail[..., None, :]).mean(-1)
    b = np.sum(b * softmax(size * (np.log(-b / k) - k), -1), -1, keepdims=True)
    k = np.log1p(-b * tail).mean(-1, keepdims=True)
    scale, k = -k / b, (size * k + 5) / (size + 10)
    quantiles = body[..., -1:] + scale * np.expm1(-k * np.log1p(-np.arange(0.5, size) / size)) / k
    fitted = np.isfinite(k) & (quartile > 1e-12 * top[..., :1])
    level = np.where(raw.mean(-1) ** 2 > 0.1 * np.mean(raw**2, -1), 0.0, np.inf)
    smoothed = np.concatenate([body, np.where(fitted, np.minimum(quantiles, 1), top)], -1)
    return raw, smoothed, np.where(fitted[..., 0], k[..., 0], level)
