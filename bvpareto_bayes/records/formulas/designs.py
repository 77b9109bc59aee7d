"""A formula's terms, which formulaic builds; and all that is needed to code new settings as the fitted ones were."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, OptionError
from bvpareto_bayes.records.formulas.covariates import MOST_LEVELS, Covariate, as_written, dates_of, label_of
from bvpareto_bayes.records.formulas.parsing import BASES, Formula, check_meaning, formula_of

MOST_TERMS = 100
_STORED = ("state", "terms", "centres", "spreads")
_NEARLY_COLLINEAR = 0.03
"""A term of which the others leave a smaller share of its spread."""
_DECIMALS = 9
"""A place in a cycle is rounded to these, so that rounding error cannot make a constant term vary."""
_COUNTED_CYCLES, _MEASURED_CYCLES = (7, 12, 52, 53), (1, 2 * np.pi, 24, 360, 365, 366)
"""The usual periods. Only of those that are measured may the values hold both ends, or fall a little short."""


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of one formula, each less its mean over the fitted rows.

    Attributes
    ----------
    kinds
        The columns of the arrays that it codes.
    state
        The knots and centres of the transforms, and the levels of numbers that count as categories.
    centres, spreads
        The terms' means and standard deviations.
    fitted
        The settings that it was made from and their terms, which spares coding them again.
    """

    formula: Formula
    kinds: tuple[Covariate, ...]
    state: dict[str, Any]
    terms: tuple[str, ...] = ()
    centres: Sequence[float] = ()
    spreads: Sequence[float] = ()
    fitted: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, formula: Formula, x: np.ndarray, kinds: tuple[Covariate, ...]) -> Self:
        check_meaning(formula, {kind.name for kind in kinds if kind.levels})
        values, terms, state = cls(formula, kinds, {})._built(x)
        for term in compress(terms, np.ptp(values, axis=0) == 0):
            raise DataError(
                f"The term {term!r} is constant, so it has no effect. Take it out. If every row is at one point of a "
                "cycle, divide a number by its period, as in sin(2*pi*month/12); or write dates as 2024-12-31."
            )
        state, centres = json.loads(json.dumps(state, default=lambda each: each.tolist())), values.mean(axis=0)
        return cls(formula, kinds, state, terms, centres.tolist(), values.std(axis=0).tolist(), (x, values - centres))

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED} | {"formula": self.formula.text}

    @classmethod
    def restore(cls, stored: Mapping[str, Any], kinds: tuple[Covariate, ...]) -> Self:
        state, terms, centres, spreads = (stored[name] for name in _STORED)
        return cls(formula_of(stored["formula"]), kinds, state, tuple(terms), centres, spreads)

    def code(self, x: np.ndarray) -> np.ndarray:
        """The terms at these settings, by row and term."""
        if self.fitted is not None and x is self.fitted[0]:
            return self.fitted[1]
        values, terms, _ = self._built(x)
        if terms != self.terms:
            raise DataError(f"The formula {self.formula.text!r} no longer gives this result's terms. Fit it again.")
        return values - self.centres

    def doubt(self, values: np.ndarray, where: str = "") -> str | None:
        """Refuse terms whose effects these rows cannot tell apart; and say if they hardly can."""
        values, spreads = values - values.mean(axis=0), values.std(axis=0)
        for term in np.flatnonzero(spreads <= 1e-12 * np.abs(self.centres) + 1e-9 * np.array(self.spreads)):
            raise DataError(f"The term {self.terms[term]!r} is constant{where}, so it has no effect. Take it out.")
        factor = np.asarray(np.linalg.qr(values / spreads / math.sqrt(len(values)), mode="r"))
        left = np.abs(np.diag(factor))
        term = np.maximum(left, 1e-8).argmin()
        if left[term] >= _NEARLY_COLLINEAR:
            return None
        shares = np.abs(np.linalg.lstsq(factor[:term, :term], factor[:term, term])[0])
        others = ", ".join(repr(self.terms[k]) for k in np.flatnonzero(shares > 0.01 * shares.max()))
        if left[term] < 1e-7:
            raise DataError(
                f"The term {self.terms[term]!r} is collinear with {others}{where}. Take one of them out, or give a "
                "basis fewer terms than its column has values."
            )
        return (
            f"The term {self.terms[term]!r} is nearly collinear with {others}{where}, so the priors decide between "
            "them. Take one out, or for a curve use poly or a spline."
        )

    @np.errstate(all="ignore")
    def _built(self, x: np.ndarray) -> tuple[np.ndarray, tuple[str, ...], dict[str, Any]]:
        """The terms' values and names, and the state. Those of a new fit, which has no state, are checked."""
        from formulaic import ModelSpec

        formula, state = self.formula, json.loads(json.dumps(self.state), object_hook=_with_whole_keys)
        columns = {kind: column for kind, column in zip(self.kinds, x.T, strict=True) if kind.name in formula.columns}
        try:
            factors, table, levels = self._factors(columns, state.setdefault("levels", {}))
            spec = ModelSpec(factors, na_action="ignore", output="numpy", transform_state=state.get("transforms", {}))
            dates = [column for kind, column in columns.items() if kind.kind == "date"]
            built = spec.get_model_matrix(pd.DataFrame(table), context=_context(dates, not self.state))
        except InputError:
            raise
        except Exception as error:  # Formulaic's own, and any that a transform raises.
            if isinstance(error.__cause__, DataError):
                raise DataError(f"In {formula.text!r}, {error.__cause__}") from None
            reason = formula.spelled(str(error).splitlines()[0])
            raise OptionError(f"The formula {formula.text!r} cannot be used: {reason}") from None
        terms = tuple(self._named(name, levels) for name in built.model_spec.column_names[1:])
        if not 0 < len(terms) <= MOST_TERMS:
            raise DataError(f"The formula {formula.text!r} has {len(terms)} terms, and may have 1 to {MOST_TERMS}.")
        values = np.asarray(built, dtype=float)[:, 1:]
        for row, term in np.argwhere(~(np.abs(values) < 1e100)):
            where = ", ".join(f"{kind.name} is {kind.shown(column[row])}" for kind, column in columns.items())
            raise DataError(f"The term {terms[term]!r} is {values[row, term]:g} where {where}. Change the transform.")
        return values, terms, state | {"transforms": built.model_spec.transform_state}

    def _factors(self, columns: Mapping[Covariate, np.ndarray], known: dict) -> tuple[list[str], dict, dict]:
        """The terms for formulaic; the table that they name; and the labels of the categories in it.

        Each number is centred, so that neither an interaction nor its prior depends on a column's origin.
        """
        import formulaic

        formula, written = self.formula, {"1": "1"}
        kinds = {f"v{formula.columns.index(kind.name)}": kind for kind in columns}
        table = {name: columns[kind] for name, kind in kinds.items()}
        levels = {name: kind.levels for name, kind in kinds.items() if kind.levels}
        parsed: Any = formulaic.Formula(formula.code)
        terms = [[factor.expr for factor in term.factors] for term in parsed]
        for code in dict.fromkeys(code for term in terms for code in term if code != "1"):
            bare, used = re.sub(r"^C\((v\d+)\)$", r"\1", code), re.findall(r"\bv\d+\b", code)
            if bare in levels:
                written[code] = bare
            elif not used or levels.keys() & used or bare.startswith("C("):
                raise formula.refusal(f"{formula.spelled(code)!r}: C takes one column, and the others numbers or dates")
            elif bare != code:
                written[code] = name = f"C_{bare}"
                table[name], levels[name] = _as_category(kinds[bare], table[bare], known)
            else:
                written[code] = code if code.partition("(")[0] in BASES else f"center({code})"
        for name, labels in levels.items():
            if len(labels) < 2:
                raise DataError(f"The term {formula.spelled(name.removeprefix('C_'))!r} is constant. Take it out.")
            table[name] = pd.Categorical.from_codes(table[name].astype(int), range(len(labels)))

        def width(code: str) -> int:
            sizes = map(int, re.findall(r"(?:df=|degree=|, )(\d+)", code))
            return len(levels.get(written[code], ())) or min(max([1, *sizes]), MOST_TERMS)

        if sum(math.prod(map(width, term)) for term in terms) > 10 * MOST_TERMS:
            raise DataError(f"The formula {formula.text!r} has far more than the limit of {MOST_TERMS} terms.")
        return [":".join(written[code] for code in term) for term in terms], table, levels

    def _named(self, name: str, levels: Mapping[str, tuple[str, ...]]) -> str:
        """A term's name: ``year:region[north]``."""

        def factor(code: str) -> str:
            if found := re.fullmatch(r"((?:C_)?(v\d+))\[(?:T\.)?(\d+)\]", code):
                return f"{self.formula.spelled(found[2])}[{levels[found[1]][int(found[3])]}]"
            return self.formula.spelled(re.sub(r"^center\((.*)\)$", r"\1", code))

        return ":".join(map(factor, name.split(":")))


def _as_category(kind: Covariate, column: np.ndarray, known: dict[str, list[float]]) -> tuple[Any, tuple[str, ...]]:
    """A column's numbers as levels, and their labels. Dates have their times too, where only those tell them apart."""
    name, dated = f"C({kind.name})", kind.kind == "date"
    values = known.setdefault(kind.name, sorted(set(map(float if dated else as_written, np.unique(column).tolist()))))
    if len(values) > MOST_LEVELS:
        raise DataError(f"{name} has {len(values):,} levels, and the limit is {MOST_LEVELS}.")
    labels = tuple(map(label_of, values))
    places = Covariate(name, "category", labels).read(pd.Series(column))
    if dated:
        times = dates_of(np.array(values))
        days = np.unique(times.astype("datetime64[D]"))
        labels = tuple(map(str, days if len(days) == len(times) else times))
    return places, labels


def _with_whole_keys(state: dict[str, Any]) -> dict[Any, Any]:
    """Undoes what JSON does to integer keys and to arrays."""
    if np.ndim(state.get("constraints", 0)) == 2:
        state["constraints"] = np.array(state["constraints"])
    return {int(key) if key.isdecimal() and not isinstance(x, list) else key: x for key, x in state.items()}


def _context(dates: list[np.ndarray], new: bool) -> dict[str, Any]:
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
            x, dated = np.asarray(x), any(np.array_equal(x, column) for column in dates)
            low, high = _cycle(x, dated, options.get("lower_bound"), options.get("upper_bound"))
            x = np.where((x < low) | (x > high), low + (x - low) % (high - low), x).round(_DECIMALS)
            options |= {"lower_bound": low, "upper_bound": high}
        return THEIRS["cc"](x, df, _state=_state, constraints="center", **options)

    def wave(function: np.ufunc, angle: np.ndarray) -> np.ndarray:
        for years in dates if new else ():
            if 0 < np.ptp(angle) < np.ptp(years) / 8 and abs(np.corrcoef(angle, years)[0, 1]) > 1 - 1e-9:
                raise DataError(
                    f"a cycle lasts {2 * np.pi * np.ptp(years) / np.ptp(angle):.4g} years, since a date counts in "
                    "years. For the seasons write sin(2*pi*date) + cos(2*pi*date); for so long a cycle, use years."
                )
        found = np.round(function(angle), _DECIMALS)
        is_noise = new and np.ptp(found) <= 16 * np.spacing(np.abs(angle).max())
        return 0 * found if is_noise else found

    splines, waves = {"bs": bs, "cr": cr, "cc": cc}, {"sin": partial(wave, np.sin), "cos": partial(wave, np.cos)}
    return {"center": center, "log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs, "pi": np.pi} | splines | waves


def _inner_knots(x: np.ndarray, df: int | None, knots: Sequence = (), degree: int = 3, **ends: float) -> list[float]:
    """A B-spline's, in order: those given, or quantiles. Where a pile makes those coincide, each value counts once."""
    low, high = ends.get("lower_bound", np.nanmin(x)), ends.get("upper_bound", np.nanmax(x))
    if df is None:
        for knot in knots:
            if not low < knot < high:
                raise DataError(f"the knot {knot:g} is not between the ends, {low:g} and {high:g}. Take it out.")
        return sorted(knots)
    if df < degree:
        raise DataError(f"df must be at least the degree, {degree}. Raise df, or lower degree.")
    inside, places = x[(low <= x) & (x <= high)], np.linspace(0, 1, df - degree + 2)[1:-1]
    found = np.quantile(inside, places)
    return (found if np.all(np.diff([low, *found, high]) > 0) else np.quantile(np.unique(inside), places)).tolist()


def _cycle(x: np.ndarray, dated: bool, low: Any, high: Any) -> tuple[float, float]:
    """The two ends of a cyclic spline, which are one point: those given, or those of the period that ``x`` shows."""
    values = np.unique(x[np.isfinite(x)])
    first, last, step = values[0], values[-1], np.diff(values).min(initial=np.inf)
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
        if low is None:
            low = high - known if high is not None else 0.0 if dated else first
        high = low + known
    elif known and np.allclose([low, high], [first, last]) and np.isclose(high - low + step, known):
        raise DataError(
            f"a cyclic spline's bounds are one point, so the last value would be the first. For its period, write "
            f"lower_bound={first:g}, upper_bound={first + known:g}."
        )
    return float(low), float(high)
