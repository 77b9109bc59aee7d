"""Passes over rows that have sufficient statistics given the margins.

Each of the first three leaves those statistics in the state, and returns the summed log slopes of the cumulative
hazards.
"""

import math
from collections.abc import Callable
from functools import cache

from bvpareto_bayes.models.shocks.kernels.likelihood import ONE, Pass, State, log_of, times
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector
from bvpareto_bayes.numerics.elementary import BLOCK, exp, expm1, log, span


class Segment(Record):
    """Values of one margin with the same `Roles`, and the pass over the segments ``before`` it."""

    values: Vector
    margin: int
    leads: bool
    has_density: bool
    is_first: bool
    before: Pass


class Columns(Record):
    values: Matrix
    """One row for each margin."""
    tied: Vector = UNSET


@cache
def ordered_statistics(burr: bool, logged: bool) -> Callable[[State, Segment], float]:
    """For a fixed line, where no row ever changes sides. ``logged`` values are the logs of their excesses."""

    def ordered_pass(s: State, segment: Segment) -> float:
        if segment.is_first:
            s.sums[:] = 0.0
        x, c, mu, rate = segment.values, s.c, s.mu[segment.margin], 1 / s.sigma[segment.margin]
        log_slope, log_rate, cumulative_hazard, logs = segment.before(s), math.log(rate), 0.0, 0.0
        for start in range(0, len(x), BLOCK):
            product = ONE
            for i in span(start, min(start + BLOCK, len(x))):
                if burr:
                    log_z = x[i] + log_rate if logged else log((x[i] - mu) * rate)
                    logs += log_z
                    cumulative_hazard += -c * log_z if log_z < 0 else 0.0
                    product = product[0] * (1 + exp(-c * abs(log_z))), 0
                else:
                    product = times(product, 1 + (x[i] - mu) * rate if x[i] > mu else 1.0)
            cumulative_hazard += log_of(product)
        s.sums[segment.margin + 1] += cumulative_hazard
        s.sums[0] += segment.leads * cumulative_hazard
        if segment.has_density:
            log_slope += len(x) * (log_rate + math.log(c)) - cumulative_hazard - (c + 1) * logs
        return log_slope

    return ordered_pass


def moving_pair_statistics(s: State, rows: Columns) -> float:
    """For two Pareto margins whose line moves. No row is tied."""
    x1, x2 = rows.values[0], rows.values[1]
    mu1, mu2, rate1, rate2 = s.mu[0], s.mu[1], 1 / s.sigma[0], 1 / s.sigma[1]
    count, first_last, s.sums[:] = len(x1), 0, 0.0
    for start in range(0, count, BLOCK):
        top = first = second = ONE
        for i in span(start, min(start + BLOCK, count)):
            y1, y2 = 1 + (x1[i] - mu1) * rate1, 1 + (x2[i] - mu2) * rate2
            top, first, second = times(top, y1 if y1 >= y2 else y2), times(first, y1), times(second, y2)
            first_last += y1 >= y2
        s.sums[0] += log_of(top)
        s.sums[1] += log_of(first)
        s.sums[2] += log_of(second)
    s.last[0] = s.earlier[1] = first_last
    s.last[1] = s.earlier[0] = count - first_last
    return count * (math.log(rate1) + math.log(rate2)) - s.sums[1] - s.sums[2]


def moving_statistics(s: State, rows: Columns) -> float:
    """The same for any number of Pareto margins, a block of one margin at a time."""
    (margins, count), top, leader = rows.values.shape, s.top, s.leader
    s.sums[:] = s.last[:] = 0.0
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        for i in range(size):
            top[i] = 0.0
        for j in range(margins):
            x, mu, rate = rows.values[j, start:], s.mu[j], 1 / s.sigma[j]
            product = ONE
            for i in range(size):
                y = 1 + (x[i] - mu) * rate
                product = times(product, y)
                so_far, who = top[i], leader[i]
                top[i], leader[i] = (y if y > so_far else so_far), (j if y > so_far else who)
            s.sums[j + 1] += log_of(product)
        product = ONE
        for i in range(size):
            product = times(product, top[i])
        s.sums[0] += log_of(product)
        for j in range(margins):
            leads = 0
            for i in range(size):
                leads += leader[i] == j
            s.last[j] += leads
    log_slope = 0.0
    for j in range(margins):
        s.earlier[j] = count - s.last[j]
        log_slope -= count * math.log(s.sigma[j]) + s.sums[j + 1]
    return log_slope


@cache
def compounding(known: bool) -> Callable[[State, Columns], float]:
    """What geometric compounding adds to the log likelihood. ``known`` margins are given as cumulative hazards."""

    def compound_pass(s: State, rows: Columns) -> float:
        x1, x2, tied, theta = rows.values[0], rows.values[1], rows.tied, s.theta
        total = len(tied) * math.log(theta)
        for start in range(0, len(tied), BLOCK):
            product = ONE
            for i in span(start, min(start + BLOCK, len(tied))):
                e1 = x1[i] if known else log(1 + (x1[i] - s.mu[0]) / s.sigma[0])
                e2 = x2[i] if known else log(1 + (x2[i] - s.mu[1]) / s.sigma[1])
                hazard = s.alpha[0] * (e1 if e1 > e2 else e2) + s.alpha[1] * e1 + s.alpha[2] * e2
                damping = theta - (1 - theta) * expm1(-hazard)
                product = times(product, (damping if tied[i] > 0 else 2 - damping) / damping**3)
            total += log_of(product)
        return total

    return compound_pass
