"""The functions that a formula may call. What a fit chooses for one, such as its knots, is kept in its state."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.records.formulas import TRANSFORMS

_COUNTED_CYCLES, _MEASURED_CYCLES = (7, 12, 52, 53), (1, 2 * np.pi, 24, 360, 365, 366)
"""The usual periods. Only of those that are measured may the values hold both ends, or fall a little short."""


def context(dates: Mapping[str, np.ndarray], new: bool) -> dict[str, Any]:
    """The transforms. A spline goes on beyond its outer knots, and leaves the constant to the parameter.

    Parameters
    ----------
    dates
        The columns that are dates, in years.
    new
        Whether the terms are those of a new fit, which no state has settled.
    """
    from formulaic.transforms import TRANSFORMS as THEIRS
    from formulaic.utils.stateful_transforms import stateful_transform

    @stateful_transform
    def center(x: np.ndarray, _state: Any = None) -> np.ndarray:
        """A value that is not finite spoils no other."""
        return x - _state.setdefault("center", float(np.mean(x[np.isfinite(x)])))

    @stateful_transform
    def bs(x: np.ndarray, df: int | None = None, _state: Any = None, **options: Any) -> Any:
        if new and (df is None or "knots" not in options):
            df, options["knots"] = None, _inner_knots(np.asarray(x), df, **options)
        return THEIRS["bs"](x, df, _state=_state, extrapolation="extend", **options)

    @stateful_transform
    def cr(x: np.ndarray, df: int | None = None, _state: Any = None, **options: Any) -> Any:
        return THEIRS["cr"](x, df, _state=_state, constraints="center", **options)

    @stateful_transform
    def cc(x: np.ndarray, df: int | None = None, _state: Any = None, **options: Any) -> Any:
        if new:
            x, dated = np.asarray(x), any(np.array_equal(x, column) for column in dates.values())
            low, high = _cycle(x, dated, options.get("lower_bound"), options.get("upper_bound"))
            x = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
            options |= {"lower_bound": low, "upper_bound": high}
        return THEIRS["cc"](x, df, _state=_state, constraints="center", **options)

    def wave(function: np.ufunc, angle: np.ndarray) -> np.ndarray:
        if new and np.ndim(angle):
            _check_wave(function, np.asarray(angle), dates)
        return function(angle)

    found = {name: getattr(np, name) for name in (*TRANSFORMS, "pi") if name not in THEIRS}
    return found | {
        "center": center,
        "bs": bs,
        "cr": cr,
        "cc": cc,
        "sin": partial(wave, np.sin),
        "cos": partial(wave, np.cos),
    }


def _inner_knots(
    x: np.ndarray,
    df: int | None,
    knots: list[float] | None = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> list[float]:
    """A B-spline's, in order: those given, or quantiles. Where a pile makes those coincide, each value counts once."""
    low, high = (
        np.nanmin(x) if lower_bound is None else lower_bound,
        np.nanmax(x) if upper_bound is None else upper_bound,
    )
    if df is None:
        for knot in (knot for knot in knots or () if not low < knot < high):
            raise DataError(f"the knot {knot:g} is not between the spline's ends, {low:g} and {high:g}. Take it out.")
        return sorted(knots or ())
    if df < degree:
        raise DataError(f"df must be at least the degree, {degree}. Raise df, or lower degree.")
    inside, places = x[(low <= x) & (x <= high)], np.linspace(0, 1, df - degree + 2)[1:-1]
    found = np.quantile(inside, places)
    return (found if np.all(np.diff([low, *found, high]) > 0) else np.quantile(np.unique(inside), places)).tolist()


def _cycle(x: np.ndarray, dated: bool, low: Any, high: Any) -> tuple[float, float]:
    """The two ends of a cyclic spline, which are one point: those given, or those of the period that ``x`` shows."""
    values = np.unique(x[np.isfinite(x)])
    if len(values) < 3:
        raise DataError("a cyclic spline needs at least three distinct values. For fewer, use C.")
    first, last, step = values[0], values[-1], np.diff(values).min()
    usual = (
        period
        for period in sorted(_COUNTED_CYCLES + _MEASURED_CYCLES)
        if (first >= 0 and last <= period) or np.abs(values).max() <= period / 2
        if np.isclose(gap := period - (last - first), step) or (period in _MEASURED_CYCLES and gap <= 0.02 * period)
    )
    known = 1.0 if dated else next(usual, None)
    if low is None or high is None:
        if not known:
            raise DataError(
                "the rows do not show the period of the cyclic spline. State the cycle's ends, which are one point, "
                f"as in lower_bound={first:.6g}, upper_bound={last + step:.6g}."
            )
        low = high - known if high is not None else low if low is not None else 0.0 if dated else first
        high = low + known
    elif known and np.allclose([low, high], [first, last]) and np.isclose(high - low + step, known):
        raise DataError(
            f"a cyclic spline's bounds are one point, so {last:g} would be {first:g}. For a period of {known:g}, write "
            f"lower_bound={first:g}, upper_bound={first + known:g}."
        )
    if np.ptp(np.cos(2 * np.pi * values / (high - low))) < 1e-9:
        raise DataError("every row is at one point of the cyclic spline's cycle. Take the spline out.")
    return float(low), float(high)


def _check_wave(function: np.ufunc, angle: np.ndarray, dates: Mapping[str, np.ndarray]) -> None:
    """Refuses a sine or cosine that is only rounding error, or whose cycle is as long as if dates were days."""
    if np.ptp(angle) > 0 and np.ptp(function(angle)) <= 16 * np.spacing(np.abs(angle).max()):
        raise DataError(
            f"its {function.__name__} is constant but for rounding error, since every row is at the same point of the "
            "cycle. Divide a number by its period, as in sin(2*pi*month/12); or write dates as 2024-12-31."
        )
    for name, years in dates.items():
        if 0 < np.ptp(angle) < np.ptp(years) / 8 and abs(np.corrcoef(angle, years)[0, 1]) > 1 - 1e-9:
            raise DataError(
                f"a cycle lasts {2 * np.pi * np.ptp(years) / np.ptp(angle):.4g} years, since {name} counts in years. "
                f"For the seasons write sin(2*pi*{name}) + cos(2*pi*{name}); for so long a cycle, use years."
            )
