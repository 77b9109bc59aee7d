"""A formula's terms, which formulaic builds; and all that is needed to code new settings as the fitted ones were."""

import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, OptionError
from bvpareto_bayes.records.formulas.covariates import MOST_LEVELS, Covariate, as_written, dates_of, label_of
from bvpareto_bayes.records.formulas.parsing import BASES, TRANSFORMS, Formula, check_meaning, formula_of

MOST_TERMS = 100
_STORED = ("state", "terms", "centres", "spreads")
_NEARLY_COLLINEAR = 0.03
"""A term of which the others leave a smaller share of its spread."""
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
        design = cls(formula, kinds, {})
        values, terms, state = design._built(x, new=True)
        design = replace(design, state=json.loads(json.dumps(state, default=lambda each: each.tolist())), terms=terms)
        design._check_bases(x)
        for term in compress(terms, np.ptp(values, axis=0) == 0):
            raise DataError(f"The term {term!r} is constant, so it has no effect. Take it out.")
        centres, spreads = values.mean(axis=0), values.std(axis=0)
        return replace(design, centres=centres.tolist(), spreads=spreads.tolist(), fitted=(x, values - centres))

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

    def _check_bases(self, x: np.ndarray) -> None:
        for basis, size in Counter(term.rpartition("[")[0] for term in self.terms if ":" not in term).items():
            for kind, column in zip(self.kinds, x.T, strict=True):
                of_it = re.match(rf"({'|'.join(BASES)})\({re.escape(kind.name)}[,)]", basis)
                if of_it and (count := len(np.unique(column))) <= size:
                    raise DataError(
                        f"{basis} has {size} terms, but {kind.name} has only {count} distinct value(s). Use fewer "
                        f"terms or knots, or C({kind.name})."
                    )

    def doubt(self, values: np.ndarray, where: str = "") -> str | None:
        """Refuse terms whose effects these rows cannot tell apart; and say if they hardly can."""
        values, spreads = values - values.mean(axis=0), values.std(axis=0)
        for term in np.flatnonzero(spreads <= 1e-12 * np.abs(self.centres) + 1e-9 * np.array(self.spreads)):
            raise DataError(f"The term {self.terms[term]!r} is constant{where}, so it has no effect. Take it out.")
        factor = np.asarray(np.linalg.qr(values / spreads / math.sqrt(len(values)), mode="r"))
        left = np.abs(np.diag(factor))
        if not len(weak := np.flatnonzero(left < (1e-7 if left.min() < 1e-7 else _NEARLY_COLLINEAR))):
            return None
        term, shares = weak[0], np.abs(np.linalg.solve(factor[: weak[0], : weak[0]], factor[: weak[0], weak[0]]))
        others = ", ".join(repr(self.terms[k]) for k in np.flatnonzero(shares > 0.01 * shares.max()))
        if left[term] < 1e-7:
            raise DataError(f"The term {self.terms[term]!r} is collinear with {others}{where}. Take one of them out.")
        return (
            f"The term {self.terms[term]!r} is nearly collinear with {others}{where}, so the priors decide between "
            "them. Take one out, or for a curve use poly or a spline."
        )

    @np.errstate(all="ignore")
    def _built(self, x: np.ndarray, new: bool = False) -> tuple[np.ndarray, tuple[str, ...], dict[str, Any]]:
        """The terms' values and names, and the state. Those of a ``new`` fit are checked."""
        from formulaic import ModelSpec

        formula, state = self.formula, json.loads(json.dumps(self.state), object_hook=_with_whole_keys)
        table, kinds, dates = {}, {}, {}
        for kind, column in zip(self.kinds, x.T, strict=True):
            if kind.name in formula.columns:
                name = f"v{formula.columns.index(kind.name)}"
                kinds[name], table[name] = kind, column
                if kind.levels:
                    table[name] = pd.Categorical.from_codes(column.astype(int), range(len(kind.levels)))
                elif kind.kind == "date":
                    dates[kind.name] = column
        try:
            factors, levels = self._factors(table, kinds, state.setdefault("levels", {}))
            spec = ModelSpec(factors, na_action="ignore", output="numpy", transform_state=state.get("transforms", {}))
            built = spec.get_model_matrix(pd.DataFrame(table), context=_context(dates, new))
        except InputError:
            raise
        except Exception as error:  # Formulaic's own, and any that a transform raises.
            if isinstance(error.__cause__, DataError):
                raise DataError(f"In {formula.text!r}, {error.__cause__}") from None
            reason = re.sub(r"\bv(\d+)\b", lambda found: formula.spelled(found[0]), str(error).splitlines()[0])
            raise OptionError(f"The formula {formula.text!r} cannot be used: {reason}") from None
        terms = tuple(self._named(name, levels) for name in built.model_spec.column_names[1:])
        if not 0 < len(terms) <= MOST_TERMS:
            what = "no term that varies" if not terms else f"{len(terms)} terms, and the limit is {MOST_TERMS}"
            raise DataError(f"The formula {formula.text!r} has {what}.")
        values = np.asarray(built, dtype=float)[:, 1:]
        for row, term in np.argwhere(~(np.abs(values) < 1e100)):
            where = ", ".join(f"{kind.name} is {kind.shown(x[row, self.kinds.index(kind)])}" for kind in kinds.values())
            raise DataError(f"The term {terms[term]!r} is {values[row, term]:g} where {where}. Change the transform.")
        return values, terms, state | {"transforms": built.model_spec.transform_state}

    def _factors(
        self, table: dict[str, Any], kinds: Mapping[str, Covariate], known: dict[str, list[float]]
    ) -> tuple[list[str], dict[str, tuple[str, ...]]]:
        """The checked terms, and the labels of their categories. Those that ``C`` makes are added to ``table``.

        Each number is centred, so that neither an interaction nor its prior depends on a column's origin.
        """
        import formulaic

        formula, levels = self.formula, {name: kind.levels for name, kind in kinds.items() if kind.levels}
        parsed: Any = formulaic.Formula(formula.code)
        terms = [[factor.expr for factor in term.factors] for term in parsed]
        if ["1"] not in terms:
            raise formula.refusal("0 or -1, since the parameter itself is the intercept")
        written = {"1": "1"}
        for code in dict.fromkeys(code for term in terms for code in term if code != "1"):
            formula.check_factor(code)
            bare, used = re.sub(r"^C\((v\d+)\)$", r"\1", code), re.findall(r"\bv\d+\b", code)
            if bare in levels:
                written[code] = bare
            elif not used or levels.keys() & used or (bare == code and code.startswith("C(")):
                raise formula.refusal(f"{formula.spelled(code)!r}: C takes one column, and the others numbers or dates")
            elif bare != code:
                written[code] = name = f"C_{bare}"
                table[name], levels[name] = _as_category(kinds[bare], table[bare], known)
            else:
                written[code] = code if code.partition("(")[0] in BASES else f"center({code})"
        for name, labels in levels.items():
            if len(labels) < 2:
                raise DataError(f"The term {formula.spelled(name.removeprefix('C_'))!r} is constant. Take it out.")

        def width(code: str) -> int:
            sizes = map(int, re.findall(r"(?:df=|degree=|, )(\d+)", code))
            return len(levels.get(written[code], ())) or min(max([1, *sizes]), MOST_TERMS)

        if sum(math.prod(map(width, term)) for term in terms) > 10 * MOST_TERMS:
            raise DataError(f"The formula {formula.text!r} has far more than the limit of {MOST_TERMS} terms.")
        return [":".join(written[code] for code in term) for term in terms], levels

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
    coded = pd.Categorical.from_codes(places.astype(int), range(len(values)))
    if not dated:
        return coded, labels
    for unit in ("D", "s"):
        if len(set(labels := np.datetime_as_string(dates_of(np.array(values)), unit).tolist())) == len(values):
            return coded, tuple(labels)
    raise DataError(f"{name} has levels less than a second apart. Round the times.")


def _with_whole_keys(state: dict[str, Any]) -> dict[Any, Any]:
    """Undoes what JSON does to integer keys and to arrays."""
    if np.ndim(state.get("constraints", 0)) == 2:
        state["constraints"] = np.array(state["constraints"])
    return {int(key) if key.isdecimal() and not isinstance(x, list) else key: x for key, x in state.items()}


def _context(dates: Mapping[str, np.ndarray], new: bool) -> dict[str, Any]:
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
        if high is not None:
            low = high - known
        elif low is None:
            low = 0.0 if dated else first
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
