"""A formula's terms, which formulaic builds; and all that is needed to code new settings as the fitted ones were."""

import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, OptionError
from bvpareto_bayes.records.covariates import MOST_LEVELS, Covariate, as_written, dates_of, label_of
from bvpareto_bayes.records.formulas import BASES, Formula, check_meaning, formula_of
from bvpareto_bayes.records.transforms import context

MOST_TERMS = 100
_NEARLY_COLLINEAR = 0.03
"""A term of which the others leave a smaller share of its spread."""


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
        return {name: getattr(self, name) for name in ("state", "terms", "centres", "spreads")} | {
            "formula": self.formula.text
        }

    @classmethod
    def restore(cls, stored: Mapping[str, Any], kinds: tuple[Covariate, ...]) -> Self:
        numbers = stored["centres"], stored["spreads"]
        return cls(formula_of(stored["formula"]), kinds, stored["state"], tuple(stored["terms"]), *numbers)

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
            built = spec.get_model_matrix(pd.DataFrame(table), context=context(dates, new))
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
    distinct, places = np.unique(column, return_inverse=True)
    written = float if kind.kind == "date" else as_written
    values = known.setdefault(kind.name, sorted(set(map(written, distinct.tolist()))))
    if len(values) > MOST_LEVELS:
        raise DataError(f"C({kind.name}) has {len(values):,} levels, and the limit is {MOST_LEVELS}.")
    codes = {written(value): k for k, value in enumerate(values)} | {value: k for k, value in enumerate(values)}
    found = [codes.get(value, codes.get(written(value))) for value in distinct.tolist()]
    if None in found:
        *labels, label = _labels(kind, [*values, distinct[found.index(None)]])
        raise DataError(f"No fitted row has the level {label} of C({kind.name}), only {', '.join(labels)}.")
    return pd.Categorical.from_codes(np.array(found)[places], range(len(values))), _labels(kind, values)


def _labels(kind: Covariate, values: list[float]) -> tuple[str, ...]:
    """Dates have their times too, where only those tell them apart."""
    if kind.kind != "date":
        return tuple(label_of(float(value)) for value in values)
    for unit in ("D", "s"):
        if len(set(labels := np.datetime_as_string(dates_of(np.array(values)), unit).tolist())) == len(values):
            return tuple(labels)
    raise DataError(f"C({kind.name}) has levels less than a second apart. Round the times.")


def _with_whole_keys(state: dict[str, Any]) -> dict[Any, Any]:
    """Undoes what JSON does to integer keys and to arrays."""
    if np.ndim(state.get("constraints")) == 2:
        state["constraints"] = np.array(state["constraints"])
    return {int(key) if key.isdecimal() and not isinstance(x, list) else key: x for key, x in state.items()}
