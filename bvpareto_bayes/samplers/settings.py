"""How to sample: the method, the lengths of the chains, and the seed."""

from dataclasses import dataclass
from typing import Any

from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.options import SamplerOptions, chosen
from bvpareto_bayes.support.arguments import seed_of, whole_number
from bvpareto_bayes.support.limits import MAX_CHAINS, MAX_DRAWS, MAX_THIN
from bvpareto_bayes.support.parallel import core_count

METHODS = ("auto", "collapsed", "step-out", "discontinuous", "marginal", "lindley", "importance", "nuts")
MOST_THIN = 500
"""The most sweeps that a fit chooses to put between draws."""


@dataclass(frozen=True)
class Settings:
    """Checked sampler arguments; `of` makes them from a user's."""

    method: str
    draws: int
    tune: int
    chains: int
    cores: int
    random_seed: int
    progressbar: bool
    empirical_bayes: bool = False
    thin: int | None = None
    runs_on: bool = False
    """Whether chains that have not mixed may run for longer."""

    @classmethod
    def of(cls, **options: object) -> "Settings":
        """From the `SamplerOptions` among ``options``."""
        given = chosen(SamplerOptions, options)
        method, draws, tune, chains = (given[name] for name in ("method", "draws", "tune", "chains"))
        one_of("method", method, METHODS)
        chains = whole_number("chains", 4 if chains is None else chains, 1, MAX_CHAINS)
        draws, tune = whole_number("draws", draws, 1), whole_number("tune", 1000 if tune is None else tune, 0)
        if max(draws, tune) * chains > MAX_DRAWS:
            raise OptionError(
                f"draws (or tune) times chains may be at most {MAX_DRAWS:,}, not {max(draws, tune) * chains:,}."
            )
        cores, seed = min(core_count(given["cores"]), chains), seed_of(given["random_seed"])
        thin = None if given["thin"] is None else whole_number("thin", given["thin"], 1, MAX_THIN)
        switches = bool(given["progressbar"]), bool(given["empirical_bayes"])
        return cls(method, draws, tune, chains, cores, seed, *switches, thin, thin is None and "draws" not in options)

    def stored(self) -> dict[str, Any]:
        """What a result depends on."""
        return {
            name: getattr(self, name)
            for name in ("method", "draws", "tune", "chains", "thin", "random_seed", "empirical_bayes")
        }
