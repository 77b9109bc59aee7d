"""Checks of single arguments, shared by every public function."""

from numbers import Integral
from typing import Any

import numpy as np

from bvpareto_bayes.errors import OptionError


def per_margin(name: str, value: Any, count: int, *, positive: bool = False, least: float | None = None) -> np.ndarray:
    """``value`` as ``count`` finite numbers; one number serves for all."""
    try:
        if isinstance(value, str | bool) or np.iscomplexobj(value):
            raise TypeError
        numbers = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be a number or a list of numbers, not {value!r}.") from None
    if numbers.shape not in ((1,), (count,)):
        wanted = "one number" if count == 1 else f"one number, or {count} of them"
        raise OptionError(f"{name} must be {wanted}, not {numbers.size} in shape {numbers.shape}.")
    if not np.isfinite(numbers).all():
        raise OptionError(f"{name} must be finite, not {value!r}.")
    if positive and np.any(numbers <= 0):
        raise OptionError(f"{name} must be positive, not {value!r}.")
    if least is not None and np.any(numbers < least):
        raise OptionError(f"{name} must be at least {least:g}, not {value!r}.")
    return np.resize(numbers, count)


def one_number(name: str, value: Any, **limits: Any) -> float:
    """``value`` as a finite number, within the ``limits`` of `per_margin`."""
    return per_margin(name, value, 1, **limits).item()


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """``value`` as an integer in the closed range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least or (most and int(value) > most):
        span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise OptionError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """``value`` as a number strictly between 0 and 1."""
    number = one_number(name, value)
    if not 0 < number < 1:
        raise OptionError(f"{name} must lie strictly between 0 and 1 (0.95 for 95%), not {value!r}.")
    return number


def listed(given: object) -> list[Any]:
    """A list or a tuple as a list; anything else as a list of one."""
    return list(given) if isinstance(given, list | tuple) else [given]


def seed_of(random_seed: Any) -> int:
    """One integer that repeats a run, from anything that ``pm.sample`` takes as a seed."""
    if isinstance(random_seed, int | np.integer):
        return whole_number("random_seed", random_seed, 0)
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise OptionError(f"random_seed must be a whole number or a NumPy generator, not {random_seed!r}.") from None
