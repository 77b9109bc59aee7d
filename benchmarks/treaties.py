"""An annual treaty over 1,000 posterior draws, beside the fit and beside gemact. Times are CPU seconds on one core."""

import logging
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from itertools import product
from typing import Any

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes import errors
from bvpareto_bayes.support.threads import using

DRAWS, REPEATS, RATE = 1000, 3, 150
TERMS = {"attachment": 500_000, "limit": 1_000_000, "aggregate_deductible": 100_000, "reinstatements": 2}
TOWER = [
    {"attachment": start, "limit": width, "aggregate_deductible": kept, "reinstatements": 2}
    for start, width, kept in (
        (5e5, 1e6, 1e5),
        (1e5, 1.5e5, 3e5),
        (2.5e5, 2.5e5, 1e5),
        (1.5e6, 1.5e6, 0),
        (3e6, 2e6, 0),
    )
]


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median, after a first run."""
    times = []
    for _ in range(1 + REPEATS):
        started, found = time.process_time(), work()
        times.append(time.process_time() - started)
    return float(np.median(times[1:])), found


def by_gemact(sigma: float, xi: float, rate: float, attachment: float, limit: float, kept: float, most: float) -> float:
    """Of a Poisson number of generalised Pareto claims, on a grid as coarse as ours."""
    import gemact
    import twiggy

    twiggy.emitters.clear()
    model = gemact.LossModel(
        frequency=gemact.Frequency("poisson", {"mu": rate}),
        severity=gemact.Severity("genpareto", {"c": xi, "scale": sigma, "loc": 0}),
        policystructure=gemact.PolicyStructure(gemact.Layer(limit, attachment, most, kept)),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=1 << 12,
        n_sev_discr_nodes=1 << 8,
        sev_discr_step=limit / 255,
    )
    return float(model.pure_premium_dist[0])


def _programme(pair: Any, alone: Any, draws: list[np.ndarray]) -> list[str]:
    """gemact prices each layer by itself. It is timed at every tenth draw, and that time is multiplied by ten."""
    started = time.process_time()
    terms = [(x["attachment"] - 50_000, x["limit"], x["aggregate_deductible"], 3 * x["limit"]) for x in TOWER]
    for (zeta, sigma, xi), layer in product(np.transpose(draws)[::10], terms):
        by_gemact(sigma, xi, RATE * zeta, *layer)
    seconds = 10 * (time.process_time() - started)
    lines = [
        "| Quotes on | One layer | Five | Five over one | gemact's over ours | Total cost |",
        "| --- |" + " ---: |" * 5,
    ]
    with using(1, False), errors.collected():
        for name, idata in {"Loss and expense together": pair, "The loss alone": alone}.items():
            price = partial(bv.risk.price, idata, rate=RATE, random_seed=1)
            (one, _), (five, table) = _timed(partial(price, TOWER[:1])), _timed(partial(price, TOWER))
            cost = table.loc["total", "cost"]
            lines.append(f"| {name} | {one:.2f} | {five:.2f} | {five / one:.1f} | {seconds / five:.0f} | {cost:,.0f} |")
    return [*lines, f"| The loss alone, by gemact | | {seconds:.0f} | | | |"]


def run() -> list[str]:
    """The lines of the table. gemact has no pair of columns, so it is given the loss alone."""
    logging.disable(logging.WARNING)
    options = {"censored": {"loss": "capped"}, "cores": 1, "random_seed": 1, "progressbar": False}
    with using(1, False), errors.collected():
        fitting, pair = _timed(lambda: bv.fit("loss_alae", "tail", columns=["loss", "alae"], **options))
        alone = bv.fit("loss_alae", "tail", columns="loss", threshold=50_000, margins="gpd", resolution=0, **options)
        asked = {"rate": RATE, "random_seed": 1, **TERMS}
        works = {
            "Loss and expense together": lambda: bv.risk.layer_cost(pair, **asked),
            "Capped loss, expense pro rata": lambda: bv.risk.layer_cost(
                pair, of="min(loss, 1e6)", pro_rata="alae", **asked
            ),
            "The loss alone": lambda: bv.risk.layer_cost(alone, **asked),
        }
        found = {name: _timed(work) for name, work in works.items()}
        tracemalloc.start()
        works["Capped loss, expense pro rata"]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    draws = [alone["posterior"][name].values.ravel()[:: 4000 // DRAWS] for name in ("zeta", "sigma", "xi")]
    started, (attachment, limit, kept, count) = time.process_time(), TERMS.values()
    theirs = [
        by_gemact(sigma, xi, RATE * zeta, attachment - 50_000, limit, kept, (count + 1) * limit)
        for zeta, sigma, xi in zip(*draws, strict=True)
    ]
    seconds = time.process_time() - started
    return [
        "| Layer on | Seconds | Over the fit | gemact's over ours | Median cost |",
        "| --- |" + " ---: |" * 4,
        *(
            f"| {name} | {own:.2f} | {own / fitting:.1f} | {seconds / own:.0f} | {answer.median:,.0f} |"
            for name, (own, answer) in found.items()
        ),
        f"| The loss alone, by gemact {version('gemact')} | {seconds:.1f} | | | {np.median(theirs):,.0f} |",
        "",
        f"The fit takes {fitting:.2f} s. The pro rata treaty allocates {peak / 1e6:.0f} MB at its peak.",
        "",
        *_programme(pair, alone, draws),
    ]


if __name__ == "__main__":
    print(*run(), sep="\n")
