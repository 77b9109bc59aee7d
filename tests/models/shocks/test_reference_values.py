import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvpareto_bayes as bv
from bvpareto_bayes.models.shocks.family import FAMILIES
from tests.support import DENSITIES, example


@pytest.mark.parametrize("case", DENSITIES, ids=lambda case: case["family"])
def test_numpy_matches_the_reference(case):
    law = bv.distribution(case["family"], **case["params"])
    (*names,) = case.keys() & {"logpdf", "logsf", "logcdf", "logprob"}
    assert names
    for name in names:
        recorded = {key: case[key] for key in ("resolution", "censored") if key in case}
        assert getattr(law, name)(case["x"], **recorded) == pytest.approx(case[name], rel=1e-9)


def outer(law, x):
    """The probability beyond both exposures, from the definitions, in high precision."""
    p, exposures = law.params, []
    for value, mu, sigma in zip(x, p.mu, p.sigma, strict=True):
        z = max((value - mu) / sigma, 0)
        exposures.append(
            mpmath.log1p(z) if p.c is None else mpmath.inf if z == 0 else mpmath.log1p(z ** -mpmath.mpf(p.c))
        )
    common, first, second = map(mpmath.mpf, p.alpha)
    theta, total = mpmath.mpf(p.theta or 1), common + first + second

    def compounded(hazard):
        return theta * mpmath.exp(-hazard) / (1 - (1 - theta) * mpmath.exp(-hazard))

    kept = compounded(common * max(exposures) + first * exposures[0] + second * exposures[1])
    return (
        kept if law.family.singular else (kept * total - common * compounded(total * max(exposures))) / (first + second)
    )


rates = st.floats(-2, 1.5).map(lambda t: 10**t)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@given(
    alpha=st.tuples(rates, rates, rates),
    theta=st.sampled_from([1e-6, 0.3, 1 - 1e-12, 1.0]),
    z=st.sampled_from([0.0, 2.0**-12, 0.5, 3.0, 4096.0]),
    offset=st.sampled_from([0, 0.25, -0.5, 1, 7, 5000]),
    step=st.sampled_from([2.0**-24, 2.0**-16, 2.0**-8, 1.0, 64.0]),
)
def test_a_cell_is_its_four_corners(family, alpha, theta, z, offset, step):
    law = example(family, alpha=alpha, **({"theta": theta} if "geometric" in family else {}))
    x = law.params.mu + law.params.sigma * [z, max(z + offset * step, 0)]
    with mpmath.workdps(700):
        sides = [
            (mpmath.mpf(value) - half, mpmath.mpf(value) + half)
            for value, half in zip(x, [step / 4, step * 3], strict=True)
        ]
        mass = sum((-1) ** (i + j) * outer(law, [sides[0][i], sides[1][j]]) for i in (0, 1) for j in (0, 1))
        expected = float(mpmath.log(mass)) if mass > 0 else -np.inf
    if expected > -1000:
        # Where the line cuts a cell is known to the exposures' last digit, which in a tiny, far cell is not negligible.
        last_digit = 4 * np.spacing(np.log1p(z)) * (1 + z) / step
        assert law.logprob(x, resolution=[step / 2, step * 6]) == pytest.approx(
            expected, rel=1e-7, abs=1e-7 + last_digit
        )
