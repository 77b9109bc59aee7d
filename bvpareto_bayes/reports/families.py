"""The report's table of what each family of an average would say."""

from collections.abc import Iterator

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.law import by_blocks
from bvpareto_bayes.support import markup

_MEANING = (
    "These are the families that the data allow. Each figure is the chance that both columns exceed their levels of "
    "that rarity. Where the families differ, an answer rests on the kind of dependence, and its interval spans them."
)
_PERIODS = np.array([100, 1000, 10_000])


@np.errstate(all="ignore")
def families(fitted: Fitted) -> Iterator[str]:
    if not fitted.by_family(np.zeros(fitted.count)):
        return
    law = fitted.thinned(fitted.law.affordable(2000))
    levels = [np.median(fitted.thinned(100)[:, None].marginal(j).isf(1 / _PERIODS), axis=0) for j in range(2)]
    draws = np.exp(by_blocks(lambda some: some[:, None].logsf(np.transpose(levels)), law, len(_PERIODS) * law.cost))
    weights = {name: len(own) / fitted.count for name, own in fitted.by_family(np.zeros(fitted.count)).items()}
    rows = [
        [name, f"{weights[name]:.0%}", *(markup.number(x, 2) for x in np.median(own, axis=0))]
        for name, own in fitted.by_family(draws).items()
    ]
    yield markup.tag("h3", "Dependence")
    yield markup.table(["Family", "Weight", *(f"1 in {period:,}" for period in _PERIODS)], rows)
    yield markup.tag("p", _MEANING, "aside")
