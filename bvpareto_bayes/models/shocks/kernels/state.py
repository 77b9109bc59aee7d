"""The record that the passes and the log density share. Each chain has its own; the rows are held by address."""

import numba
import numpy as np
from numba import types

from bvpareto_bayes.models.shocks.kernels.sides import POWERS
from bvpareto_bayes.numerics.elementary import BLOCK
from bvpareto_bayes.priors import Terms
from bvpareto_bayes.support.limits import MAX_MARGINS

_SHOCKS = MAX_MARGINS + 1
_TERMS = len(Terms._fields)

STATE = np.dtype(
    [
        ("address", "i8"),
        ("margins", "i8"),
        ("conditioned", "f8"),  # The rows whose ties are conditioned away.
        # The parameters being evaluated.
        ("alpha", "f8", _SHOCKS),
        ("mu", "f8", MAX_MARGINS),
        ("sigma", "f8", MAX_MARGINS),
        ("theta", "f8"),
        ("c", "f8"),
        # The sufficient statistics of the exact rows, given the margins.
        ("rows", "i8"),
        ("tied", "f8"),
        ("last", "f8", MAX_MARGINS),
        ("earlier", "f8", MAX_MARGINS),
        ("sums", "f8", _SHOCKS),
        ("log_slope", "f8"),
        # The addresses of the passes (zero for none), and of what they read.
        ("statistics_pass", "i8"),
        ("compound_pass", "i8"),
        ("exposure_pass", "i8"),
        ("cell_pass", "i8"),
        ("side_pass", "i8"),
        ("values", "i8"),
        ("segments", "i8", 4 * MAX_MARGINS + 1),
        ("pairs", "i8"),
        ("cells", "i8"),
        ("cell_values", "i8"),
        ("cell_exposures", "i8"),
        ("cell_counts", "i8"),
        ("cell_log_slope", "f8"),
        # The fields of `sides.Sides`.
        ("corners", "f8", 3),
        ("side_sums", "f8", (4, 3 + len(POWERS))),
        ("side_segments", "i8", 5),
        ("side_widths", "i8"),
        # The coordinates: where each parameter's first one is, or -1 if it has none.
        ("total_at", "i8"),
        ("sigma_at", "i8"),
        ("mu_at", "i8"),
        ("theta_at", "i8"),
        ("c_at", "i8"),
        ("sigma_stride", "i8"),
        ("sigma_priors", "i8"),
        ("mu_on_line", "i8"),
        ("mu_offsets", "i8"),
        ("log_sigma_unit", "f8", MAX_MARGINS),
        ("mu_unit", "f8", MAX_MARGINS),
        ("ceiling", "f8", MAX_MARGINS),
        ("anchor", "f8", MAX_MARGINS),
        # The priors.
        ("alpha_prior", "f8", (_SHOCKS, _TERMS)),
        ("total_prior", "f8", (1, _TERMS)),
        ("sigma_prior", "f8", (MAX_MARGINS, _TERMS)),
        ("mu_prior", "f8", (MAX_MARGINS, _TERMS)),
        ("theta_prior", "f8", (1, _TERMS)),
        ("c_prior", "f8", (1, _TERMS)),
        ("jeffreys", "i8"),
        ("total_shape", "f8"),
        ("constant", "f8"),
        ("scratch", "f8", max(1 << MAX_MARGINS, 2 * BLOCK)),
    ],
    align=True,
)

STATE_TYPE = numba.from_dtype(STATE)
PASS = types.float64(STATE_TYPE)
