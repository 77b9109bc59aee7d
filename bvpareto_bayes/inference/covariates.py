"""The edge: formulas become designs, and every doubt about them is raised here."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, OptionError
from bvpareto_bayes.inference.pooling import pool_of
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.records.formulas.covariates import with_used_levels
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.formulas.parsing import formulas_in
from bvpareto_bayes.support.types import Table

ROWS_A_TERM = 5
MOST_EFFECTS = 200
"""That are sampled together."""


def prepare_with_terms(kind: type[Model], data: Table, family: str, options: FitOptions) -> Model:
    given, priors = formulas_in(options.get("covariates")), options.get("priors")
    others = (
        {name: each for name, each in priors.items() if not str(name).endswith("_effect")}
        if isinstance(priors, Mapping)
        else priors
    )
    plain = kind.prepare(data, family, options | {"priors": others})
    takers = [name for name in plain.links if name not in plain.terms.derived]
    takers += ["threshold"] * ("threshold" in kind.following(options))
    for name in given.keys() - takers:
        raise OptionError(f"{name!r} takes no covariates in {plain.name}. These do: {', '.join(takers)}.")
    asked = {name: given[name] for name in plain.links if name in given}
    pooled = {name: each.pooling for name, each in asked.items() if each.pooling.group}
    formulas = {name: each for name, each in asked.items() if each.code != "1"}
    if not (formulas or pooled or plain.terms):
        return plain.with_priors(priors)
    if plain.sample.covariates is None:
        raise OptionError(f"The formula {next(iter(formulas.values())).text!r} names no column.")
    x, kinds = with_used_levels(plain.sample.covariates, plain.sample.kinds)
    made = {formula: Design.of(formula, x, kinds) for formula in dict.fromkeys(formulas.values())}
    designs = {name: made[formula] for name, formula in formulas.items()}
    terms = Terms.of(designs | dict(plain.terms.derived), plain.links, plain.coords)
    sample = replace(plain.sample, covariates=x, kinds=kinds)
    if pooled:
        terms = replace(terms, pool=pool_of(plain.with_sample(sample), pooled, designs))
    model = replace(plain, sample=sample, terms=terms).with_priors(priors)  # type: ignore[type-var]
    for column in kinds:
        if twins := column.twins():
            note = f"{column.name!r} has the levels {listing(twins)}, which count apart. Is one a slip?"
            model = model.noted(note, DataWarning)
    for doubt in dict.fromkeys(_doubts(model, designs)):
        model = model.noted(doubt, EstimateWarning)
    if "zeta" in model.links and "zeta" not in given:
        _refuse_fixed_share(model)
    for name in designs:
        if model.links[name].shared:
            model = model.noted(f"The columns share the effects on {name}, which keeps the ratio of their scales.")
    return model


def _refuse_fixed_share(model: Model) -> None:
    """A score test of the other parameters' terms on zeta. What stretches a tail mostly sends more values there."""
    from scipy.special import chdtrc

    if model.sample.truncated is not None:
        return
    x = np.hstack(list(model.terms.rows.values()))
    x = x / x.std(axis=0)
    for name, above in zip(model.names, model.links["zeta"].telling.T, strict=True):
        weights, _, rank, _ = np.linalg.lstsq(x, above - above.mean(), rcond=1e-8)
        if chdtrc(rank, len(x) * np.var(x @ weights) / max(above.var(), 1e-300)) < 0.002:
            raise DataError(
                f"How often {name} exceeds the threshold changes with the covariates too, so answers at a setting "
                "would be biased. Pass one bare formula as covariates=, or give threshold and zeta the formula of "
                "sigma. To keep that share fixed all the same, give zeta the formula '1'."
            )


def _doubts(model: Model, asked: Mapping[str, Design]) -> Iterator[str]:
    group, effects = model.sample.group, 0
    for name, design in model.terms.designs.items():
        terms, telling = model.terms.rows[name], model.links[name].telling
        effects += len(design.terms) * (model.terms.sets(name) if group is None else 1)
        parts = {} if group is None else {f" in group {label!r}": group == g for g, label in enumerate(model.names)}
        for where, own in (parts or {"": np.s_[:]}).items() if name in asked else ():
            if (count := telling[own].sum(axis=0).min()) < ROWS_A_TERM * len(design.terms):
                raise DataError(
                    f"The formula of {name}, {design.formula.text!r}, has {len(design.terms)} term(s), more than the "
                    f"rows can bear: {count} values tell of {name}{where}, and each term needs {ROWS_A_TERM}. "
                    "Use fewer terms."
                )
            if doubt := design.doubt(terms[own], where):
                yield doubt
            for told in telling[own].T:
                for term in np.flatnonzero(np.ptp(terms[own][told], axis=0) == 0)[:1]:
                    yield (
                        f"The term {design.terms[term]!r} is constant among the values that tell of {name}{where}, so "
                        "its effect rests on the prior. Merge levels, or lower the threshold."
                    )
    if (effects := effects // model.separate_fits) > MOST_EFFECTS:
        raise DataError(
            f"The formulas have {effects} effects together, and the limit is {MOST_EFFECTS}. Use fewer terms."
        )
