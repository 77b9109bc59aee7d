"""`Terms`: the covariates of a model of any kind.

They move a positive parameter on its log, a bounded one on its logit, and any other as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.covariates.law import Mixed, Population, shifts_at, unique_rows
from bvpareto_bayes.models.covariates.pool import EFFECT, Pool
from bvpareto_bayes.models.law import Law, Shifts
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.priors import REAL, Normal, Support
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.labels import labelled
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import Array, Backend, PriorChoices


class Link(NamedTuple):
    """A parameter that can take covariates.

    Attributes
    ----------
    telling
        By row and margin, the values that say something of it.
    shared
        Its components have one set of effects.
    units
        A typical size of each component's effects, where that is not 1.
    multiplies
        Effects act on its log, even if it could be negative. One effect on all such parameters stretches every value.
    among_groups
        How far pooled groups typically differ in it, in the ``units``.
    """

    dims: tuple[str, ...]
    telling: np.ndarray
    shared: bool = False
    units: tuple[float, ...] = ()
    multiplies: bool = False
    among_groups: float = 0.5


def moved(xp: Backend, support: Support, x: Array, shift: Array, link: Support | None = None) -> Array:
    """The logit may be that of a wider range, ``link``. The result then stops at the parameter's own lower end."""
    if link is not None and link != support:
        return xp.maximum(moved(xp, link, x, shift), support.lower)
    if support.lower == -np.inf:
        return x + shift
    if support.upper == np.inf:
        return x * xp.exp(shift)
    odds = (x - support.lower) * xp.exp(xp.minimum(shift, 500.0))
    return support.lower + (support.upper - support.lower) * odds / (odds + (support.upper - x))


def batch_of(shifts: Shifts, scalars: tuple[str, ...] = ()) -> tuple[int, ...]:
    """The batch axes of shifts. The parameters in ``scalars`` have no axis of their own."""
    return np.broadcast_shapes(
        *(shift.shape if name in scalars else shift.shape[:-1] for name, shift in shifts.items())
    )


def distinct(rows: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first is, and its summed counts; without those whose counts cancel."""
    first, places = unique_rows(*rows.T)
    counts = np.bincount(places, counts)
    return first[counts != 0], counts[counts != 0]


@dataclass(frozen=True, eq=False)
class Terms:
    """It is false if there are none, and then changes nothing.

    Attributes
    ----------
    designs
        By the parameter that they move, such as ``sigma``.
    parameters, shapes
        The effects, such as ``sigma_effect``, and their shapes in a posterior.
    covariates, group
        Those of the model's sample.
    derived
        The designs of effects that are not sampled, which the model gives to `law` itself.
    units
        `Link.units`, by parameter.
    pool
        Its groups, if any are pooled.
    """

    is_own: ClassVar = False
    """Whether they are those of a user's own PyMC model, whose covariates are its ``pm.Data``."""

    designs: Mapping[str, Design] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    covariates: np.ndarray | None = None
    group: np.ndarray | None = None
    derived: Mapping[str, Design] = field(default_factory=dict)
    units: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    pool: Pool | None = None

    @classmethod
    def of(cls, designs: Mapping[str, Design], links: Mapping[str, Link], coords: Mapping[str, list[str]]) -> Self:
        """For a model with these ``links`` and ``coords``. A design that has no link is `derived`."""
        derived = {name: design for name, design in designs.items() if name not in links}
        designs = {name: design for name, design in designs.items() if name in links}
        parameters, shapes = {}, {}
        for name, design in designs.items():
            key, link, count = f"{name}_effect", links[name], len(design.terms)
            shapes[key] = (*(len(coords[dim]) for dim in link.dims), count)
            size = count if link.shared else int(np.prod(shapes[key]))
            parameters[key] = Parameter(REAL, (*link.dims, f"{name}_term"), size)
        return cls(designs, parameters, shapes, derived=derived, units={name: links[name].units for name in designs})

    def __bool__(self) -> bool:
        return bool(self.parameters or self.derived or self.pool)

    @property
    def pooled(self) -> Pool:
        """Its `pool`, for what needs one."""
        if self.pool is None:
            raise OptionError("This needs pooled groups. Fit with a formula such as covariates='(1 | site)'.")
        return self.pool

    @property
    def every(self) -> dict[str, Design]:
        return {**self.designs, **self.derived}

    @property
    def moving(self) -> list[str]:
        """The parameters that have effects."""
        return [name.removesuffix("_effect") for name in self.parameters]

    def over(self, sample: Sample) -> Self:
        """The same terms, of this sample's rows."""
        if not self or (self.covariates is sample.covariates and self.group is sample.group):
            return self
        return replace(self, covariates=sample.covariates, group=sample.group)

    def coded(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's terms at these settings."""
        coded = {design: design.code(x) for design in set(self.every.values())}
        found = {name: coded[design] for name, design in self.every.items()}
        if self.pool is None:
            return found
        named = {name: dict(zip(design.terms, found[name].T, strict=True)) for name, design in self.designs.items()}
        return found | self.pool.coded(x, named)

    def reaching(self, x: np.ndarray, law: Mixed) -> tuple[Values, Values]:
        """Any effects that these settings need in place of the law's own, and their `coded` terms."""
        return {}, self.coded(x)

    @cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """Each parameter's terms, by row and term."""
        return {} if self.covariates is None else self.coded(self.covariates)

    @property
    def coords(self) -> dict[str, list[str]]:
        found = {f"{name}_term": list(design.terms) for name, design in self.designs.items()}
        return found | (self.pool.coords if self.pool else {})

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Those of each of its variables in a posterior."""
        return {name: each.dims for name, each in self.parameters.items()} | (self.pool.dims if self.pool else {})

    def sets(self, name: str) -> int:
        """How many sets of effects a parameter has: one for each component, unless they share one."""
        return self.parameters[f"{name}_effect"].size // len(self.designs[name].terms)

    def spreads(self, name: str) -> np.ndarray:
        """The inverse of a typical size of each of a parameter's effects, set after set."""
        return np.outer(1 / np.array(self.units[name] or [1.0] * self.sets(name)), self.designs[name].spreads).ravel()

    def start(self) -> Values:
        return {name: np.zeros(shape) for name, shape in self.shapes.items()}

    def resolve(
        self,
        given: "PriorChoices | None",
        parameters: Mapping[str, Parameter],
        coords: Mapping[str, list[str]],
        defaults: prior_sets.PriorSet,
        fixed: tuple[str, ...] = (),
    ) -> prior_sets.PriorSet:
        """`prior_sets.resolve` for a whole model, given its own defaults. The effects' priors may go by term."""
        for name, design in self.designs.items():
            key, usual = f"{name}_effect", tuple(Normal(0, 1 / spread) for spread in self.spreads(name).tolist())
            defaults = {**defaults, key: usual}
            if given and key in given:
                value = usual if given[key] is None else _by_term(given[key], design.terms, usual)
                one_set = isinstance(value, list | tuple) and len(value) == len(design.terms)
                given = {**given, key: list(value) * self.sets(name) if one_set else value}
        return prior_sets.resolve(given, parameters, coords, defaults, fixed)

    def law(self, base: Law, values: Values, **derived: np.ndarray) -> Law:
        """The law of a row drawn from the fitted ones, given that at the mean of the terms."""
        if not self:
            return base
        effects = {name: values[f"{name}_effect"] for name in self.moving} | derived
        effects |= self.pool.effects(values[EFFECT]) if self.pool else {}
        return Mixed(base, effects, Population(base, effects, lambda: self.rows, self.group))

    def by_row(self, law: Law, spread: Callable[[Law], Law]) -> Law:
        """The law at each row's own parameters. ``spread`` gives a law without terms its axis of rows."""
        if not isinstance(law, Mixed):
            return spread(law)
        if self.group is None:
            shifts = {name: np.moveaxis(x, -1, 1) for name, x in shifts_at(law.effects, self.rows).items()}
        else:
            shifts = {name: np.vecdot(law.effects[name][:, self.group], x)[..., None] for name, x in self.rows.items()}
        return spread(law.base).moved(shifts)


NO_TERMS = Terms()


def _by_term(value: object, terms: Sequence[str], defaults: Sequence[object]) -> Any:
    """Priors for some terms by name, as a list with the defaults for the rest."""
    if (named := labelled(value)) is None:
        return value
    for term in named.index:
        one_of("term in priors:", term, terms)
    return [named.get(term, usual) for term, usual in zip(cycle(terms), defaults)]
