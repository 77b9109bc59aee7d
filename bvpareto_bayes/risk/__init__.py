"""Tail risk. Each function takes a posterior, an estimate or a frozen distribution, and gives an `Answer`.

The answers are about the underlying values, before any rounding or censoring.
"""

from bvpareto_bayes.analysis.predictive import posterior_predictive
from bvpareto_bayes.risk.answer import Answer, table
from bvpareto_bayes.risk.asking import ask
from bvpareto_bayes.risk.association import kendall_tau, spearman_rho, tail_dependence, tie_probability
from bvpareto_bayes.risk.curves import design_event, return_curve, return_period
from bvpareto_bayes.risk.exceedances import (
    any_exceedance,
    conditional_exceedance,
    joint_exceedance,
    quantile,
    return_level,
    threshold_probability,
)
from bvpareto_bayes.risk.lifetimes import lifetime_exceedance
from bvpareto_bayes.risk.quotes import price
from bvpareto_bayes.risk.totals import contributions, exceedance, expected_shortfall, mean, tail_index, value_at_risk
from bvpareto_bayes.risk.treaties import layer_cost

__all__ = [
    "Answer",
    "any_exceedance",
    "ask",
    "conditional_exceedance",
    "contributions",
    "design_event",
    "exceedance",
    "expected_shortfall",
    "joint_exceedance",
    "kendall_tau",
    "layer_cost",
    "lifetime_exceedance",
    "mean",
    "posterior_predictive",
    "price",
    "quantile",
    "return_curve",
    "return_level",
    "return_period",
    "spearman_rho",
    "table",
    "tail_dependence",
    "tail_index",
    "threshold_probability",
    "tie_probability",
    "value_at_risk",
]
