"""The built-in priors. Each runs on the compiled kernel; any ``pm.X.dist(...)`` may be used in their place."""

import ast
import math
import re
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.errors import OptionError, unknown
from bvpareto_bayes.support.arguments import one_number, per_margin
from bvpareto_bayes.support.types import Array, Backend

__all__ = [
    "Beta",
    "Flat",
    "Gamma",
    "GammaDirichlet",
    "Jeffreys",
    "LogNormal",
    "Normal",
    "Reference",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
]


class Support(NamedTuple):
    """The range of a parameter."""

    lower: float
    upper: float


POSITIVE, REAL = Support(0.0, math.inf), Support(-math.inf, math.inf)
UNIT, SIGNED_UNIT = Support(0.0, 1.0), Support(-1.0, 1.0)
FREEDOM = Support(2.0, 64.0)
"""Of the degrees of freedom of Student's copula."""

_ANY = (POSITIVE, REAL, UNIT, SIGNED_UNIT, FREEDOM)


class Terms(NamedTuple):
    """The coefficients of a log density in the one form that covers every built-in prior of one number.

    With ``freedom``, the square about the ``mean`` is Student's. With ``inverse``, they are of one over the number.
    """

    constant: float = 0.0
    power: float = 0.0
    rate: float = 0.0
    mean: float = 0.0
    precision: float = 0.0
    log_mean: float = 0.0
    log_precision: float = 0.0
    complement_power: float = 0.0
    freedom: float = 0.0
    inverse: float = 0.0

    def log_density(self, xp: Backend, x: Array) -> Array:
        x = 1 / x if self.inverse else x
        square = self.precision * (x - self.mean) ** 2
        if self.freedom:
            square = (self.freedom + 1) * xp.log1p(square / self.freedom)
        result = self.constant - self.rate * x - square / 2
        if self.power or self.log_precision:
            result = result + self.power * xp.log(x) - self.log_precision * (xp.log(x) - self.log_mean) ** 2 / 2
        return result + self.complement_power * xp.log1p(-x) if self.complement_power else result


class Prior:
    """Base class of the priors."""

    applies_to: tuple[Support, ...] = ()
    proper = True
    joint = False
    """One prior for the whole of ``alpha``."""

    def terms(self, support: Support = POSITIVE) -> Terms:
        """The log density, for a parameter with that range."""
        return Terms()

    def within(self, support: Support) -> Support:
        """The part of a parameter's range to which the prior gives mass."""
        return support

    def law(self) -> Any:
        """As a SciPy distribution, before it is cut to a range."""
        from scipy import stats

        match self:
            case Gamma():
                return stats.gamma(self.shape, scale=1 / self.rate)
            case Beta():
                return stats.beta(self.a, self.b)
            case LogNormal():
                return stats.lognorm(self.sigma, scale=np.exp(self.mu))
            case Normal():
                return stats.norm(self.mu, self.sigma)
            case StudentT():
                return stats.t(self.nu, self.mu, self.sigma)

    def _store(self, **given: Any) -> None:
        """Checks hyperparameters. All but ``mu`` are positive."""
        for name, value in given.items():
            object.__setattr__(self, name, one_number(f"{type(self).__name__}'s {name}", value, positive=name != "mu"))


class _Numeric(Prior):
    def __post_init__(self) -> None:
        self._store(**hyperparameters(self))


@dataclass(frozen=True, init=False)
class Gamma(Prior):
    """Gamma, with a ``shape`` and either a ``rate`` or (as in the thesis) a ``scale``."""

    shape: float
    rate: float
    applies_to = (POSITIVE,)

    def __init__(self, shape: float, rate: float | None = None, *, scale: float | None = None) -> None:
        if (rate is None) == (scale is None):
            raise OptionError("Gamma takes a shape and either rate= or scale=, which is one over the rate.")
        rate = rate if scale is None else 1 / one_number("Gamma's scale", scale, positive=True)
        self._store(shape=shape, rate=rate)

    def terms(self, support: Support = POSITIVE) -> Terms:
        return Terms(self.shape * math.log(self.rate) - math.lgamma(self.shape), self.shape - 1, self.rate)


@dataclass(frozen=True)
class _Gaussian(_Numeric):
    mu: float = 0.0
    sigma: float = 1.0

    def _constant(self, lower: float, upper: float) -> float:
        """Of the log density, if it is cut to these ends."""
        from scipy.special import log_ndtr

        low, high = ((end - self.mu) / self.sigma for end in (lower, upper))
        near, far = log_ndtr([high, low] if low + high < 0 else [-low, -high])
        return -math.log(self.sigma * math.sqrt(2 * math.pi)) - float(near + np.log1p(-np.exp(far - near)))


class LogNormal(_Gaussian):
    """Log-normal: the parameter's logarithm has mean ``mu`` and standard deviation ``sigma``."""

    applies_to = (POSITIVE, FREEDOM)

    def terms(self, support: Support = POSITIVE) -> Terms:
        constant = self._constant(math.log(support.lower) if support.lower > 0 else -math.inf, math.log(support.upper))
        return Terms(constant, power=-1.0, log_mean=self.mu, log_precision=self.sigma**-2)


class Normal(_Gaussian):
    """Normal, truncated to the parameter's range; for a location, to below the sample's minimum."""

    applies_to = _ANY

    def terms(self, support: Support = POSITIVE) -> Terms:
        return Terms(self._constant(*support), mean=self.mu, precision=self.sigma**-2)


TruncatedNormal = Normal


@dataclass(frozen=True)
class StudentT(_Numeric):
    """Student's t with ``nu`` degrees of freedom: a belief that gives way if the data are firmly against it."""

    nu: float
    mu: float = 0.0
    sigma: float = 1.0
    applies_to = (REAL,)

    def terms(self, support: Support = POSITIVE) -> Terms:
        constant = math.lgamma((self.nu + 1) / 2) - math.lgamma(self.nu / 2) - math.log(self.nu * math.pi) / 2
        return Terms(constant - math.log(self.sigma), mean=self.mu, precision=self.sigma**-2, freedom=self.nu)


@dataclass(frozen=True)
class TailIndex(Prior):
    """That of ``xi``, when its inverse has this ``prior``."""

    prior: Prior

    def terms(self, support: Support = POSITIVE) -> Terms:
        own = self.prior.terms()
        return own._replace(power=own.power + 2, inverse=1.0)

    def within(self, support: Support) -> Support:
        return POSITIVE


@dataclass(frozen=True)
class Beta(_Numeric):
    """Beta, for a parameter such as ``theta``. It keeps one that could be negative between 0 and 1."""

    a: float = 1.0
    b: float = 1.0
    applies_to = (UNIT, SIGNED_UNIT)

    def terms(self, support: Support = POSITIVE) -> Terms:
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return Terms(constant, self.a - 1, complement_power=self.b - 1)

    def within(self, support: Support) -> Support:
        return UNIT


@dataclass(frozen=True)
class Uniform(Prior):
    """Uniform over the whole range of a bounded parameter."""

    applies_to = (UNIT, SIGNED_UNIT, FREEDOM)

    def terms(self, support: Support = POSITIVE) -> Terms:
        return Terms(-math.log(support.upper - support.lower))


@dataclass(frozen=True)
class Flat(Prior):
    """Constant over the parameter's range, and so improper unless that is bounded."""

    applies_to = _ANY
    proper = False


@dataclass(frozen=True, init=False)
class GammaDirichlet(Prior):
    """A gamma prior on the sum of ``alpha``, and an independent Dirichlet prior on its shares. The default."""

    shape: float
    rate: float
    concentration: float | tuple[float, ...]
    applies_to = (POSITIVE,)
    joint = True

    def __init__(
        self, shape: float = 1.0, rate: float | None = None, concentration: Any = 1.0, *, scale: float | None = None
    ) -> None:
        total = Gamma(shape, 0.05 if rate is None and scale is None else rate, scale=scale)
        self._store(shape=total.shape, rate=total.rate)
        weights = per_margin("GammaDirichlet's concentration", concentration, np.size(concentration), positive=True)
        object.__setattr__(self, "concentration", float(weights[0]) if len(weights) == 1 else tuple(weights.tolist()))

    def weights(self, shocks: int) -> np.ndarray:
        return per_margin("GammaDirichlet's concentration", self.concentration, shocks)


@dataclass(frozen=True)
class Jeffreys(Prior):
    """The joint Jeffreys prior of ``alpha`` given the margins, for two margins without compounding. Improper."""

    applies_to = (POSITIVE,)
    proper = False
    joint = True


@dataclass(frozen=True)
class Reference(Prior):
    """The thesis's reference prior of each ``alpha`` given the others.

    These conditionals need not belong to any joint prior, so results are marked approximate; `Jeffreys` is the
    sound counterpart.
    """

    applies_to = (POSITIVE,)
    proper = False
    joint = True


@dataclass(frozen=True, eq=False, repr=False)
class PyMCPrior(Prior):
    """A user's ``pm.X.dist(...)``. A stored result keeps its description alone."""

    description: str
    dist: Any = None
    applies_to = _ANY

    def __repr__(self) -> str:
        return f"PyMCPrior({self.description!r})"


def information_determinant(common: Array, first: Array, second: Array, singular: bool) -> Array:
    """The determinant of one row's Fisher information. Plain arithmetic, so that Numba compiles it too.

    The information is a sum of terms of rank one, and by Cauchy-Binet its determinant is a sum of positive terms.
    """
    total = common + first + second
    observed = total if singular else first + second
    left, right = first / (observed * (common + second) ** 2), second / (observed * (common + first) ** 2)
    if singular:
        d0, d1, d2 = 1 / (total * common), 1 / (total * first), 1 / (total * second)
        determinant = d0 * d1 * d2 + left * d1 * (d0 + d2) + right * d2 * (d0 + d1) + left * right * (d0 + d1 + d2)
    else:
        order = 1 / (observed**2 * first * second)
        determinant = (order * (left * first**2 + right * second**2) + left * right) / total**2
        determinant = determinant + order * left * right * (first - second) ** 2
    return determinant


def hyperparameters(prior: Any) -> dict[str, Any]:
    """A built-in prior's arguments, by name."""
    return {field.name: getattr(prior, field.name) for field in fields(prior)}


def parse(text: str, stored: bool = False) -> Any:
    """The prior, or the list or dict of them, that ``text`` writes as Python would: ``"Gamma(shape=2, rate=0.5)"``."""
    classes = {name.lower(): globals()[name] for name in __all__ + ["PyMCPrior", "TailIndex"] * stored}

    def build(node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return [build(item) for item in node.elts]
        if isinstance(node, ast.Dict):
            return {value(key): build(item) for key, item in zip(node.keys, node.values, strict=True)}
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func)
        if not (known := classes.get(re.sub("[- ]", "", name.lower()))):
            raise unknown("prior", name, __all__)
        return known(*map(value, call.args), **{str(keyword.arg): value(keyword.value) for keyword in call.keywords})

    def value(node: Any) -> Any:
        return build(node) if stored and isinstance(node, ast.Call) else ast.literal_eval(node)

    try:
        return build(ast.parse(text.strip(), mode="eval").body)
    except OptionError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError) as error:
        raise OptionError(
            f"Cannot read the prior {text!r} ({error}). Write it like 'Gamma(shape=2, rate=0.5)'."
        ) from None
