"""`Pool`: the terms ``(x | group)`` and ``gp(east, north)`` of a model of any kind.

Each group has an effect on each *part*: one component of a parameter, or its slope on a term. A group's effects are
normal about a smooth field, if there is one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.records.sample import Sample

if TYPE_CHECKING:
    from bvpareto_bayes.models.covariates.terms import Link

EFFECT, SD, CORRELATION = "group_effect", "group_sd", "group_correlation"
FIELD_SD, RANGE, WEIGHT = "field_sd", "field_range", "field_weight"
"""The groups' effects, field and all; their spread about the field; and the field, as weights on its knots."""

_MOST_KNOTS, _SHARE = 500, 0.9
"""The field has so many basis functions for each knot."""


class Part(NamedTuple):
    """``component`` is a label, or empty if the parameter's components move together. ``term`` is that of a slope.

    ``scale`` is that of the half-Cauchy prior of its spread among the groups.
    """

    name: str
    component: str
    term: str
    scale: float
    has_field: bool

    @property
    def key(self) -> str:
        """Among a model's coded terms."""
        return f"{self.name}|{self.term}"

    def __str__(self) -> str:
        return self.name + f"[{self.component}]" * bool(self.component) + f":{self.term}" * bool(self.term)


@dataclass(frozen=True, eq=False)
class Pool:
    """``group`` and ``place`` are among the covariates.

    Attributes
    ----------
    labels, settings
        Each group's; of a covariate that changes within a group, the setting is NaN.
    """

    links: Mapping[str, "Link"]
    group: int
    parts: tuple[Part, ...]
    place: tuple[int, ...]
    labels: tuple[str, ...]
    settings: np.ndarray

    @classmethod
    def of(cls, sample: Sample, links: Mapping[str, "Link"], group: int, parts: Any, place: Any) -> Self:
        """The inverse of `stored`, too."""
        assert sample.covariates is not None
        x, labels = sample.covariates, sample.kinds[group].levels
        index = x[:, group].astype(int)
        settings = x[np.unique(index, return_index=True)[1]]
        settings[np.transpose([np.bincount(index, own) for own in (x != settings[index]).T]) > 0] = np.nan
        return cls(links, group, tuple(Part(*each) for each in parts), tuple(place), labels, settings)

    def stored(self) -> dict[str, Any]:
        return {"group": self.group, "parts": self.parts, "place": self.place}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        found = {SD: ("part",), CORRELATION: ("pair",), EFFECT: ("group", "part")}
        found |= {FIELD_SD: ("field",), RANGE: (), WEIGHT: ("field_knot", "field")} if self.place else {}
        return {name: dims for name, dims in found.items() if all(self.coords[dim] for dim in dims)}

    @cached_property
    def coords(self) -> dict[str, list[str]]:
        return {
            "group": list(self.labels),
            "part": list(map(str, self.parts)),
            "pair": [f"{self.parts[j]} and {self.parts[i]}" for i, j in zip(*self.pairs, strict=True)],
            "field": [str(self.parts[k]) for k in self.fielded],
            "field_knot": list(map(str, range(len(self.knots)))) if self.place else [],
        }

    @cached_property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The parts whose effects go together: those of one component, but for slopes. The later is first."""
        alike = [[a.component == b.component and not (a.term or b.term) for b in self.parts] for a in self.parts]
        return np.nonzero(np.tril(alike, -1))

    @property
    def descriptors(self) -> list[int]:
        """The other covariates that have one value in each group."""
        return [j for j, x in enumerate(self.settings.T) if j != self.group and not np.isnan(x).any()]

    @property
    def fielded(self) -> list[int]:
        return [k for k, part in enumerate(self.parts) if part.has_field]

    @cached_property
    def scales(self) -> np.ndarray:
        return np.array([part.scale for part in self.parts])

    @property
    def stretching(self) -> np.ndarray:
        """The parts that together stretch all of a group's values."""
        return np.array([self.links[part.name].multiplies and not part.term for part in self.parts])

    def coded(self, x: np.ndarray, terms: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """For each key: each setting's group, and what multiplies that group's effect."""
        return {
            part.key: np.column_stack([x[:, self.group], terms[part.name][part.term] if part.term else np.ones(len(x))])
            for part in self.parts
        }

    def effects(self, values: np.ndarray) -> Values:
        """For each key, from values by group and part: with any components, and last the groups."""
        keys = np.array([part.key for part in self.parts])
        found = {part: np.moveaxis(values[..., keys == part.key], -1, -2) for part in self.parts}
        return {part.key: x if self.links[part.name].dims else x[..., 0, :] for part, x in found.items()}

    # The field

    @cached_property
    def knots(self) -> np.ndarray:
        """Some of the distinct places, each as far as can be from those before it."""
        places, chosen, distances = np.unique(self.settings[:, self.place], axis=0), [0], np.inf
        while len(chosen) < min(len(places), _MOST_KNOTS):
            distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
            chosen.append(int(np.argmax(distances)))
        return places[chosen]

    def _kernel(self, places: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        return np.exp(-cdist(places, self.knots) / np.linalg.norm(self.knots.std(axis=0)))

    @cached_property
    def _mean_kernel(self) -> np.ndarray:
        return self._kernel(self.settings[:, self.place]).mean(axis=0)

    def kernel(self, places: np.ndarray) -> np.ndarray:
        """What each knot's weight adds to the field, by place and knot. It has the mean 0 over the groups."""
        return self._kernel(places) - self._mean_kernel

    @cached_property
    def basis(self) -> np.ndarray:
        """The knots' weights in each of the field's basis functions, which go from the smoothest to the roughest."""
        own = self._kernel(self.knots)
        own = own - own.mean(axis=0) - own.mean(axis=1)[:, None] + own.mean()
        vectors = np.linalg.eigh(own)[1][:, ::-1][:, : max(int(_SHARE * len(own)), 1)]
        return vectors / np.sqrt(np.mean((self.kernel(self.settings[:, self.place]) @ vectors) ** 2, axis=0))

    def fields(self, values: Values, places: np.ndarray) -> np.ndarray:
        """By draw, place and part."""
        found = np.zeros((len(values[SD]), len(places), len(self.parts)))
        if self.place:
            found[..., self.fielded] = np.tensordot(values[WEIGHT], self.kernel(places), (1, 1)).mT
        return found

    def new_effects(self, values: Values, place: np.ndarray) -> np.ndarray:
        """Those of one group that has no record, like `EFFECT`. They are the same whenever it is asked for."""
        draws, size = values[SD].shape
        correlations = np.tile(np.eye(size), (draws, 1, 1))
        correlations[:, self.pairs[0], self.pairs[1]] = values.get(CORRELATION, 0.0)
        noise = np.random.default_rng(0).standard_normal((draws, size, 1))
        own = values[SD] * (np.linalg.cholesky(correlations + 1e-12 * np.eye(size)) @ noise)[..., 0]
        return own[:, None] + self.fields(values, place[None])
