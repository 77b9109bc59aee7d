"""A vine with known parameters, against pyvinecopulib, exact probabilities and its own draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from benchmarks import many_laws, vine_peer
from bvpareto_bayes.models.tails.copulas.conditionals import conditioned
from bvpareto_bayes.models.tails.vine import importance
from bvpareto_bayes.models.tails.vine.structure import STEPS, Selection
from bvpareto_bayes.numerics.strata import Strata
from tests.models.tails.vine import vines
from tests.support import SIGMAS, assert_mean

FIRST = np.zeros(1, dtype=int)
SHARED = [choice.label for choice in vines.CHOICES if choice.family in (*vine_peer.FAMILIES, "independence")]
LOADINGS = np.linspace(0.5, 0.85, 10)


def probability(copula, levels, count=None, rows=1 << 16):
    """With its standard error."""
    own = {j: np.array([t]) for j, t in levels.items()}
    (log,), (error,) = copula.log_at_least(FIRST, own, count or len(own), rows)
    return np.exp(log), np.exp(log) * error


def factor(structure, loadings=LOADINGS):
    return vines.gaussian(structure, np.outer(loadings, loadings) + np.diag(1 - loadings**2))


@given(st.integers(3, 9), st.integers(0, 10**6), st.data())
@settings(derandomize=True, max_examples=40, deadline=None)
def test_any_column_can_lead_and_a_plan_reads_only_what_it_has_filled(columns, seed, data):
    structure = vines.random_structure(columns, rng := np.random.default_rng(seed))
    assert len({frozenset(structure.pair(e)) for e in structure.dependent}) == columns * (columns - 1) // 2
    structure = replace(structure, dependent=tuple(e for e in structure.dependent if rng.random() < 0.6))
    wanted = data.draw(st.lists(st.integers(0, columns - 1), min_size=1, unique=True))
    plan, filled = structure.plan(wanted[0], wanted), set()
    assert plan.columns[0] == wanted[0]
    assert set(wanted) <= set(plan.columns)
    for column, links in zip(plan.columns, np.split(plan.links, plan.ends[:-1]), strict=True):
        assert set(links[:, 3]) <= filled
        filled |= {column, *links[:, 2], *links[:, 4]}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("threshold", [0.0, 0.8])
def test_the_log_likelihood_is_pyvinecopulibs(seed, threshold):
    rng = np.random.default_rng(seed)
    copula = vines.mixed(vines.random_structure(6, rng), SHARED, rng)
    t = vines.rows(copula, 300, seed)
    start = -np.log1p(-threshold)
    ends = np.array([np.where(t > start, t, 0.0), np.maximum(t, start)]).transpose(2, 0, 1)
    found = copula.log_rectangles(np.zeros(len(t), dtype=int), ends)
    # The peer's is a density beside that under independence. It holds its ranks 1e-10 from the ends.
    found -= np.sum(t <= start, axis=1) * np.log(threshold or 1)
    ranks = -np.expm1(-t)
    peer = vine_peer.peer_of(copula, discrete=bool(threshold))
    np.testing.assert_allclose(
        found, np.log(peer.pdf(vine_peer.censored(ranks, threshold) if threshold else ranks)), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("label", vines.LABELS[1:])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.93])
def test_a_draw_inverts_the_conditional_distribution(label, tau):
    copula = vines.vine(vines.random_structure(2, np.random.default_rng(0)), lambda *_: (label, tau))
    e = np.reshape(np.meshgrid(np.geomspace(1e-4, 20, 15), np.geomspace(1e-4, 20, 15)), (2, -1))
    choice = vines.CHOICES[vines.LABELS.index(label)]
    for lead in range(2):
        plan = copula.structure.plan(lead, range(2))
        first, second = copula.walk(plan, (FIRST, 0, e.shape[1]), e)[0]
        back = conditioned(
            choice.copula, choice.shape(np.array([tau])), 1 - lead, *np.array([[second] * 2, [first] * 2])
        )
        np.testing.assert_allclose(special.ndtri_exp(-back[0]), special.ndtri_exp(-e[1]), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wanted", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("seed", range(3))
def test_all_of_ten_gaussian_columns(wanted, seed):
    law = many_laws.gaussian(*LOADINGS[[0, -1]])
    t = optimize.brentq(lambda t: np.log(law.all_beyond(np.exp(-t), 10) / wanted), 1, 15)
    copula = factor(vines.random_structure(10, np.random.default_rng(seed)))
    found, error = probability(copula, dict.fromkeys(range(10), t))
    assert abs(found - wanted) < SIGMAS * error < 0.05 * wanted


@pytest.mark.slow
@pytest.mark.parametrize("v", [1e-4, 1e-8, 3e-12])
@pytest.mark.parametrize("tau", [0.3, 0.6])
def test_all_of_ten_logistic_columns(v, tau):
    copula = vines.logistic(vines.random_structure(10, np.random.default_rng(1)), tau)
    wanted, (found, error) = (
        many_laws.logistic(tau).all_beyond(v, 10),
        probability(copula, dict.fromkeys(range(10), -np.log(v))),
    )
    assert abs(found - wanted) < SIGMAS * error < 0.05 * wanted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "count"), [(range(10), 1), (range(10), 4), (range(10), 9), ((1, 8), 2), ((0, 4, 9), 2)]
)
@pytest.mark.parametrize("t", [2.5, 14.0])
def test_at_least_so_many_of_any_gaussian_columns(columns, count, t):
    nodes, own = np.linspace(-10, 14, 2401), LOADINGS[list(columns)]
    counts = np.eye(len(own) + 1)[0] * np.ones((len(nodes), 1))
    for p in special.ndtr((own * nodes[:, None] + special.ndtri_exp(-t)) / np.sqrt(1 - own**2)).T:
        counts = counts * (1 - p[:, None]) + np.roll(counts, 1, axis=1) * p[:, None]
    wanted = np.trapezoid(counts[:, count:].sum(axis=1) * stats.norm.pdf(nodes), nodes)
    found, error = probability(
        factor(vines.random_structure(10, np.random.default_rng(2))), dict.fromkeys(columns, t), count
    )
    assert abs(found - wanted) < SIGMAS * error < 0.25 * wanted


@pytest.mark.slow
@pytest.mark.parametrize("count", [6, 12, 19])
def test_the_pilot_makes_a_common_event_no_noisier(count, monkeypatch):
    copula, draws = vines.logistic(vines.random_structure(20, np.random.default_rng(0)), 0.6), np.arange(256)
    copies = replace(copula, chosen=copula.chosen[0 * draws], tau=copula.tau[0 * draws])

    def error():
        errors = copies.log_at_least(draws, dict.fromkeys(range(20), np.full(len(draws), 2.3)), count, 256)[1]
        return np.mean(errors**2), np.std(errors**2) / np.sqrt(len(draws))

    tuned = error()
    monkeypatch.setattr(importance, "_EAGERNESS", [0.0])
    monkeypatch.setattr(importance, "_ROUNDS", 0)
    plain = error()
    assert tuned[0] < plain[0] + SIGMAS * np.hypot(tuned[1], plain[1])


@pytest.mark.slow
@pytest.mark.parametrize("selected", [False, True])
def test_probabilities_weighted_rows_and_surfaces_agree_with_plain_draws(selected):
    rng = np.random.default_rng(3)
    copula = vines.mixed(vines.random_structure(5, rng), vines.LABELS, rng)
    if selected:
        rarity = -np.log(np.mean(vines.rows(copula, 2_000_000, 9).max(axis=1) > 3) / 0.9)
        below = np.tile(-np.log1p(STEPS * np.expm1(-3)), (5, 1))
        copula = replace(copula, selection=Selection(rarity, 0.1, np.full(5, 3 - rarity), below))
    t = vines.rows(copula, 40_000)
    assert_mean(t[:, 2] > 3, np.exp(-3))
    x, weights = copula.weighted(FIRST, range(5), Strata.of(1 << 18, 5, rng))
    for levels, count in (({0: 2.5, 3: 3.0, 4: 2.0}, 3), ({0: 0.5, 1: 0.8, 2: 3.0}, 2), ({1: 0.3, 4: 0.4}, 2)):
        drawn, weighted = (sum(own[j] > level for j, level in levels.items()) >= count for own in (t.T, x[:, 0]))
        assert_mean(drawn, probability(copula, levels, count, 1 << 18)[0])
        assert_mean(drawn, np.average(weighted, weights=weights[0]))
    copies = replace(copula, chosen=copula.chosen[[0] * 40], tau=copula.tau[[0] * 40])
    for pair in ({0: 2.0, 4: 3.1}, {1: 9.0, 3: 8.5}):
        tables = [copies.tabulated(np.array([k]), {j: np.array([x]) for j, x in pair.items()}) for k in range(40)]
        assert_mean(np.ravel(tables), probability(copula, pair, rows=1 << 18)[0])
