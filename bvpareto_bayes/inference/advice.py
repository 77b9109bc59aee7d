"""What to do about chains that have not mixed. A wrong model often has such chains, and more draws do not mend it."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, pooled_chains
from bvpareto_bayes.records.replicates import coarsened, on_grid
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.draws import Draws

REPLICATES, _ROWS = 40, 2000
_LEAST_TUNING = 200
"""After less, the chains may not have reached the posterior, and so say nothing of the model."""
_BEYOND = 1.5
"""The data contradict the model if they lie so many times as far out as the furthest replicate."""


def advise(model: Model, draws: Draws, tune: int) -> None:
    """Gives the draws their ``trouble``. If the model is plainly wrong, its advice is to change that."""
    if draws.trouble is not None:
        return
    draws.trouble = diagnostics.verdict(model.scalars(draws.posterior)) or ""
    if not (draws.trouble and model.power_tails and tune >= _LEAST_TUNING):
        return
    if misfit := next(misfits(model, pooled_chains(draws.posterior)), None):
        draws.attrs["advice"] = advice = (
            f"The likely cause is that {model.name} does not fit these data: {misfit}. Longer chains would not mend "
            f"that, and check shows the whole misfit. {model.remedy}"
        ).strip()
        draws.trouble = draws.trouble.replace(diagnostics.MORE_DRAWS, advice).replace(" yet:", ":", 1)


def misfits(model: Model, posterior: Values) -> Iterator[str]:
    """Each column's distribution and each pair's tau, where the data's lies far outside those of replicates."""
    from scipy.stats import kendalltau

    sample, rng = model.sample.take(subsample(np.arange(model.sample.rows), _ROWS)), np.random.default_rng(0)
    model, names = model.with_sample(sample), model.names
    with np.errstate(all="ignore"):
        law = model.law({name: subsample(x, REPLICATES) for name, x in posterior.items()})
        copies = coarsened(sample, model.replicate(law, rng), rng)["values"]
    if len(copies) < REPLICATES:
        return
    values = np.where(sample.unseen, sample.values, on_grid(sample, sample.values))
    data = np.maximum(np.concatenate([values[None], copies]), sample.floors)
    for j, name in enumerate(names):
        columns = np.sort(data[sample.part(j)][:, ~sample.absent[sample.part(j)]])
        if columns.size:
            shares = np.array([each.searchsorted(np.unique(columns[:2]), "right") / len(each) for each in columns])
            gap, *chance = np.abs(shares - shares[1:].mean(axis=0)).max(axis=1)
            if gap > _BEYOND * max(chance):
                yield f"its distribution of {name} is off by {gap:.0%} of the rows"
    for j, k in list(combinations(range(sample.margins), 2))[: sample.margins]:
        rows = data[:, ~sample.absent[:, [j, k]].any(axis=1)]
        tau, *taus = (kendalltau(each[:, j], each[:, k], method="asymptotic").statistic for each in rows)
        if abs(tau - np.mean(taus)) > _BEYOND * np.abs(taus - np.mean(taus)).max():
            yield f"Kendall's tau of {names[j]} and {names[k]} is {tau:.2f}, where it expects {np.mean(taus):.2f}"
