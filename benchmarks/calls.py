"""Every public call and command: its first time, a later one and its memory, at two numbers of rows.

``python -m benchmarks.calls PATTERN`` keeps the calls whose scene and name match. Each call has a process of its own,
which has loaded the scene's result. The memory is the peak that is allocated during a third call.
"""

import contextlib
import io
import multiprocessing
import re
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import bvpareto_bayes as bv
from benchmarks import scenes
from bvpareto_bayes import plots, risk
from bvpareto_bayes.cli import main

Call = Callable[[SimpleNamespace], Any]
"""Takes a scene's ``data``, its ``options`` for `fit`, and its result ``fit``. Its folder has them as files."""

LEVELS = {"a": 60, "b": 60}
LAYERS = [{"attachment": 30, "limit": 30, "aggregate_deductible": 30}, {"attachment": 60, "limit": 90, "share": 0.9}]
SEED = {"random_seed": 1}


def of_fit(function: Callable, *arguments: Any, **options: Any) -> tuple[str, Call]:
    named = ", ".join(name for name in options if name not in ("rate", "random_seed"))
    label = function.__name__ + f"({named})" * bool(named)
    return label, lambda s: function(s.fit, *arguments, **options)


def of_data(function: Callable, **more: Any) -> tuple[str, Call]:
    return function.__name__, lambda s: function(s.data, **s.options | more)


def command(line: str) -> tuple[str, Call]:
    def call(_: SimpleNamespace) -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
            if main(line.format(fresh=time.monotonic_ns()).split()) > 1:
                raise RuntimeError(errors.getvalue())

    return f"bvpareto {line.split()[0]}", call


def _own_model(s: SimpleNamespace) -> Any:
    import pymc as pm

    with pm.Model() as model:
        mu = pm.Normal("level", 100, 1) + pm.Normal("slope") * pm.Data("time", np.linspace(-1, 1, len(s.data)))
        bv.GeneralisedExtremeValue("a", mu, pm.LogNormal("sigma", 3.4, 0.1), 0.1, observed=s.data["a"].to_numpy())
        return bv.from_pymc(pm.sample_prior_predictive(1000, **SEED), model)


def _compared(s: SimpleNamespace, **other: Any) -> Any:
    if not hasattr(s, "other"):
        s.other = bv.fit(s.data, **s.options | other, **SEED)
    return bv.compare({"one": s.fit, "other": s.other}, **SEED)


def _law() -> Any:
    return bv.distribution("logistic", sigma=[1, 2], xi=[0.3, 0.2], tau=0.3)


USUAL = [of_data(bv.fit, **SEED), of_fit(bv.check, **SEED), of_fit(bv.report, "report.html", **SEED)]
YEARLY = {"rate": 100, **SEED}
CALLS: dict[Callable, list[tuple[str, Call]]] = {
    scenes.pair: [
        *USUAL,
        of_data(bv.mle, family="logistic"),
        of_data(bv.sample_prior, **SEED),
        of_data(bv.build_model, family="logistic"),
        ("read_table", lambda s: bv.read_table("data.csv")),
        ("load", lambda s: bv.load("fit.nc")),
        ("compare", partial(_compared, family="logistic")),
        ("hpd", lambda s: bv.hpd(s.data["a"].to_numpy())),
        ("distribution", lambda s: _law().logpdf(s.data.to_numpy())),
        of_fit(bv.save, "again.nc"),
        *map(of_fit, (bv.summary, bv.bayes_estimate, bv.model_probabilities, bv.add_log_prior, bv.log_evidence)),
        *map(of_fit, (bv.add_log_likelihood, bv.posterior_predictive)),
        of_fit(bv.simulate, years=10_000, **YEARLY),
        *(of_fit(each, LEVELS) for each in (risk.joint_exceedance, risk.any_exceedance)),
        of_fit(risk.conditional_exceedance, {"a": 60}, {"b": 60}),
        of_fit(risk.exceedance, "a * b", 5000),
        of_fit(risk.quantile, "a", 0.999),
        of_fit(risk.return_level, "a", 100, rate=100),
        of_fit(risk.return_period, LEVELS, rate=100),
        of_fit(risk.lifetime_exceedance, LEVELS, 50, rate=100),
        *(of_fit(each, 100, rate=100) for each in (risk.return_curve, risk.design_event)),
        *map(of_fit, (risk.mean, risk.value_at_risk, risk.expected_shortfall, risk.contributions)),
        *(of_fit(each, annual=True, **YEARLY) for each in (risk.value_at_risk, risk.contributions)),
        of_fit(risk.value_at_risk, net_of=LAYERS, **YEARLY),
        of_fit(risk.layer_cost, 60, 90),
        of_fit(risk.layer_cost, 60, 90, reinstatements=1, **YEARLY),
        of_fit(risk.price, LAYERS, **YEARLY),
        *map(of_fit, (risk.kendall_tau, risk.spearman_rho, risk.tail_dependence, risk.tail_index)),
        *map(of_fit, (risk.threshold_probability, risk.tie_probability, risk.ask)),
        ("table", lambda s: risk.table([risk.quantile(s.fit, "a", q) for q in (0.99, 0.999)])),
        *map(of_fit, (plots.data, plots.density, plots.densities, plots.surface, plots.intervals, plots.qq)),
        *map(of_fit, (plots.chi, plots.chi_bar, plots.joint_exceedance_curves, plots.survival, plots.return_levels)),
        *map(of_fit, (plots.mean_residual_life, plots.parameter_stability, plots.threshold_stability)),
        of_fit(plots.return_curves, rate=100),
        of_fit(plots.annual_loss, LAYERS, **YEARLY),
        ("prior_and_posterior", lambda s: plots.prior_and_posterior(*[risk.quantile(s.fit, "a", 0.99)] * 2)),
        command("fit data.csv --seed 1 --out {fresh}.nc"),
        command("mle data.csv --family logistic"),
        command("run fit.toml --out {fresh}"),
        *(command(f"{name} fit.nc") for name in ("summary", "check", "risk")),
        command("compare fit.nc copy.nc"),
        command("report fit.nc --out {fresh}.html"),
        command("simulate fit.nc --years 10000 --rate 100 --out {fresh}.parquet"),
    ],
    scenes.rounded: USUAL,
    scenes.regions: [
        *USUAL,
        of_fit(risk.layer_cost, 60, 90),
        of_fit(risk.return_curve, 100, rate=100),
        of_fit(plots.effect, "region", risk.quantile, "a", 0.99),
        ("fit_many", lambda s: bv.fit_many(s.data, "tail", by="region", columns=["a", "b"], **SEED)),
    ],
    scenes.deductibles: USUAL,
    scenes.ten_columns: [
        *USUAL,
        of_fit(risk.any_exceedance, dict.fromkeys("abcdefghij", 60), at_least=5),
        of_fit(risk.value_at_risk),
        *map(of_fit, (plots.tree, plots.chi_matrix, plots.given_extreme)),
    ],
    scenes.book: [
        *USUAL,
        of_fit(risk.price, LAYERS, by="line", **SEED),
        of_fit(risk.contributions, annual=True, by="line", **SEED),
        of_fit(plots.counts),
    ],
    scenes.series: [
        *USUAL,
        of_data(bv.decluster, run_length="auto"),
        of_fit(risk.return_curve, 100),
        ("events", lambda s: plots.events(s.data, "a", time="date")),
        command("decluster data.csv --time date --run-length auto --out {fresh}.csv"),
    ],
    scenes.history: [*USUAL, ("from_pymc", _own_model)],
    scenes.sites: [
        *USUAL,
        of_fit(risk.return_level, "a", 100, at="site"),
        *(of_fit(each, risk.return_level, "a", 100) for each in (plots.site_map, plots.pooling)),
    ],
    scenes.shocks: [
        *USUAL,
        of_data(bv.mle),
        ("compare", partial(_compared, loc=[0.3, 0.4])),
        ("study", lambda s: bv.study("study.toml", replications=4, **SEED)),
        command("study study.toml --replications 4 --seed 1 --out {fresh}"),
    ],
    scenes.lifetimes: [
        *USUAL[1:],
        *((each.__name__, lambda s, f=each: f(s.data["a"], s.data["group"])) for each in (bv.fit_lomax, bv.mle_lomax)),
        ("failure_counts", lambda s: bv.failure_counts([len(s.data) // 10] * 2, [1, 2], len(s.data) // 10)),
    ],
}

_scene = SimpleNamespace()


def _apart(function: Callable, *arguments: Any) -> Any:
    """In a copy of this process, which has neither imported nor compiled anything for it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
        return process.submit(function, *arguments).result()


def _save() -> None:
    fit = bv.fit(_scene.data, **_scene.options, **SEED)
    for name in ("fit.nc", "copy.nc"):
        bv.save(fit, name)
    _scene.data.to_csv("data.csv", index=False)
    Path("fit.toml").write_text('format = 1\n[data]\nsource = "data.csv"\n[model]\nfamily = "tail"\n')
    law = f"alpha = [1.7, 1.2, 1.4]\nmu = [0.3, 0.4]\nsigma = [0.6, 0.7]\nrows = [{len(_scene.data)}]"
    Path("study.toml").write_text(f'format = 1\n[simulate]\n{law}\n[model]\nfamily = "block-basu"\n')


def _measured(scene: Callable, place: int) -> tuple[float, float, float]:
    """Wall seconds, twice; and megabytes."""
    call, times = CALLS[scene][place][1], []
    for _ in range(2):
        started = time.perf_counter()
        call(_scene)
        times.append(time.perf_counter() - started)
    tracemalloc.start()
    call(_scene)
    return *times, tracemalloc.get_traced_memory()[1] / 1e6


def _of_scene(scene: Callable, rows: int, places: list[int]) -> list[tuple[float, float, float]]:
    vars(_scene).clear()
    _scene.data, _scene.options = scene(rows, np.random.default_rng(rows))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _apart(_save)
        _scene.fit = bv.load("fit.nc")
        return [_apart(_measured, scene, place) for place in places]


def run(pattern: str = "") -> list[str]:
    """The lines of the table."""
    warnings.simplefilter("ignore")
    lines = [
        "| Data | Rows | Call | First | Later | MB | First, at ten times | Later | MB | Time's growth | Memory's |",
        "| --- | ---: | --- |" + " ---: |" * 8,
    ]
    for scene, rows in scenes.SCENES.items():
        places = [k for k, (name, _) in enumerate(CALLS[scene]) if re.search(pattern, f"{scene.__name__} {name}")]
        both = [_of_scene(scene, count, places) for count in (rows, 10 * rows)] if places else []
        for place, small, large in zip(places, *both, strict=True):
            cells = [f"{x:.2f}" for x in (*small, *large)] + [f"{large[k] / small[k]:.1f}" for k in (1, 2)]
            lines.append(f"| {scene.__name__} | {rows:,} | `{CALLS[scene][place][0]}` | {' | '.join(cells)} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*sys.argv[1:]), sep="\n")
