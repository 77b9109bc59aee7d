"""An answer against one covariate."""

from collections.abc import Callable
from dataclasses import replace
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Result, evenly
from bvpareto_bayes.analysis.settings import Setting, at_each, settings_in, with_terms
from bvpareto_bayes.errors import OptionError, unknown
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records.covariates import dates_of
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.risk.answer import Answer
from bvpareto_bayes.support.arguments import probability

_POINTS, _DRAWS = 25, 500


@style.plot
def effect(
    idata: Result,
    covariate: str,
    question: Callable[..., Answer],
    *args: Any,
    at: "Setting | None" = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **kwargs: Any,
) -> Axes:
    """Any answer against one covariate, over its fitted range, with its band.

    Parameters
    ----------
    idata
        A posterior or an estimate, fitted with ``covariates``.
    covariate
        A column that a formula names.
    question, *args, **kwargs
        A function of `bvpareto_bayes.risk` and its arguments, such as ``bv.risk.quantile, "loss", 0.99``.
    at
        The other covariates. One that is left out is at its median, or its commonest level.

    Examples
    --------
    >>> idata = bv.fit("abalone", "tail", columns="shell_weight", covariates="rings", resolution=0, random_seed=1)
    >>> ax = bv.plots.effect(idata, "rings", bv.risk.quantile, "shell_weight", 0.99)
    """
    fitted, prob = Fitted.of(idata), probability("prob", prob)
    (model, law), sample = with_terms(fitted, "This plot"), fitted.sample
    assert sample.covariates is not None
    columns = {kind.name: (kind, x) for kind, x in zip(sample.kinds, sample.covariates.T, strict=True)}
    if covariate not in columns:
        raise unknown("covariate", covariate, columns)
    if not callable(question):
        raise OptionError(f"question is a function of bv.risk, such as bv.risk.layer_cost, not {question!r:.60}.")
    usual = {
        name: kind.levels[np.bincount(x.astype(int)).argmax()] if kind.levels else np.quantile(x, 0.5, method="lower")
        for name, (kind, x) in columns.items()
    }
    given = {} if at is None else {name: x for name, x in settings_in(at).iloc[0].items() if name != covariate}
    others = usual | given
    for name in others.keys() - columns.keys():
        raise unknown("covariate", name, columns)
    kind, seen = columns[covariate]
    stepped = kind.levels or any(covariate in design.state["levels"] for design in model.terms.designs.values())
    even = (np.linspace(seen.min(), seen.max(), _POINTS) + 2 * np.quantile(seen, np.linspace(0, 1, _POINTS))) / 3
    grid = np.unique(seen) if stepped or len(np.unique(seen)) <= 2 else np.clip(even, seen.min(), seen.max())
    settings = pd.DataFrame(others | {covariate: list(kind.levels) or grid})
    for name in (name for name, (each, _) in columns.items() if each.kind == "date" and name not in given):
        settings[name] = dates_of(settings[name].to_numpy())  # A whole number would mean a whole year.
    draws = evenly(fitted.count, _DRAWS)
    some = replace(fitted, law=law[draws], values={name: x[draws] for name, x in fitted.values.items()}, doubts={})
    answers = [question(each, *args, **kwargs) for each in at_each(some, settings)]
    (lower, upper), middle = (
        np.transpose([each.interval(prob) for each in answers]),
        np.array([each.median for each in answers]),
    )

    ax, x, share = style.axes(ax), dates_of(grid) if kind.kind == "date" else grid, f"{100 * prob:g}%"
    finite = np.r_[lower, middle, upper][np.isfinite(np.r_[lower, middle, upper])]
    upper = np.minimum(upper, top := 10 * finite.max(initial=1.0))
    if len(grid) == _POINTS and not stepped:
        ax.plot(x, middle, color=style.MODEL, label=style.centre_label(fitted))
        ax.fill_between(x, lower, upper, color=style.MODEL, alpha=0.2, lw=0, label=f"{share} band")
        rug = subsample(np.sort(seen), 200)
        rug = dates_of(rug) if kind.kind == "date" else rug
        ax.plot(rug, np.zeros(len(rug)), "|", color=style.DATA, alpha=0.4, transform=ax.get_xaxis_transform())
    else:
        ax.vlines(x, lower, upper, color=style.MODEL, lw=1.2, label=f"{share} interval")
        ax.plot(x, middle, "o", color=style.MODEL, label=style.centre_label(fitted))
        ax.set_xticks(x, [style.literal(kind.shown(value)) for value in grid])
        ax.margins(x=0.15)
    if len(finite) and 0 < 30 * finite.min() < finite.max():
        ax.set_yscale("log")
    if len(finite) and np.any(upper == top):
        ax.set_ylim(top=1.1 * finite.max())
    style.plain_ticks(ax.yaxis)
    held = replace(
        fitted,
        setting=", ".join(
            f"{name} = {columns[name][0].shown(columns[name][0].read(pd.Series([value]))[0])}"
            for name, value in others.items()
            if name != covariate
        ),
    )
    name = answers[0].name.removesuffix(f" at {next(at_each(some, settings[:1])).setting}")
    return style.finish(ax, held, f"Effect of {covariate}", covariate, fill(name, 45), "best")
