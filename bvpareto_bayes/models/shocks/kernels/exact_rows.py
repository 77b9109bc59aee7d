"""Passes over rows that have sufficient statistics given the margins.

Each of the first three leaves those statistics in the state, and returns the summed log slopes of the exposures.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from bvpareto_bayes.models.shocks.kernels.likelihood import State
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector
from bvpareto_bayes.numerics.elementary import BLOCK, LOG2, exp, expm1, exponent, log, mantissa, span


class Segment(NamedTuple):
    """Values of one margin with the same `Roles`."""

    margin: int
    leads: bool
    has_density: bool
    start: int
    stop: int


class Ordered(Record):
    values: Vector
    segments: Sequence[Segment]


class Columns(Record):
    values: Matrix
    """One row for each margin."""
    tied: Vector = UNSET


@cache
def ordered_statistics(burr: bool, logged: bool) -> Callable[[State, Ordered], float]:
    """For a fixed line, where no row ever changes sides. ``logged`` values are the logs of their excesses."""

    def ordered_pass(s: State, rows: Ordered) -> float:
        x, c, log_slope = rows.values, s.c, 0.0
        for shock in range(len(s.sums)):
            s.sums[shock] = 0.0
        for k in range(len(rows.segments)):
            segment = rows.segments[k]
            mu, rate = s.mu[segment.margin], 1 / s.sigma[segment.margin]
            log_rate, exposure, logs = math.log(rate), 0.0, 0.0
            for start in range(segment.start, segment.stop, BLOCK):
                product, powers = 1.0, 0
                for i in span(start, min(start + BLOCK, segment.stop)):
                    if burr:
                        log_z = x[i] + log_rate if logged else log((x[i] - mu) * rate)
                        logs += log_z
                        exposure += -c * log_z if log_z < 0 else 0.0
                        product *= 1 + exp(-c * abs(log_z))
                    else:
                        y = 1 + (x[i] - mu) * rate if x[i] > mu else 1.0
                        product *= mantissa(y)
                        powers += exponent(y)
                exposure += math.log(product) + LOG2 * powers
            s.sums[segment.margin + 1] += exposure
            if segment.leads:
                s.sums[0] += exposure
            if segment.has_density:
                count = segment.stop - segment.start
                log_slope += count * (log_rate + math.log(c) if burr else log_rate) - exposure - (c + 1) * logs
        return log_slope

    return ordered_pass


def moving_pair_statistics(s: State, rows: Columns) -> float:
    """For two Pareto margins whose line moves. No row is tied."""
    x1, x2 = rows.values[0], rows.values[1]
    mu1, mu2, rate1, rate2 = s.mu[0], s.mu[1], 1 / s.sigma[0], 1 / s.sigma[1]
    sum0 = sum1 = sum2 = 0.0
    count, first_last = len(x1), 0
    for start in range(0, count, BLOCK):
        product0 = product1 = product2 = 1.0
        powers0 = powers1 = powers2 = 0
        for i in span(start, min(start + BLOCK, count)):
            y1, y2 = 1 + (x1[i] - mu1) * rate1, 1 + (x2[i] - mu2) * rate2
            top = y1 if y1 >= y2 else y2
            first_last += y1 >= y2
            product0, powers0 = product0 * mantissa(top), powers0 + exponent(top)
            product1, powers1 = product1 * mantissa(y1), powers1 + exponent(y1)
            product2, powers2 = product2 * mantissa(y2), powers2 + exponent(y2)
        sum0 += math.log(product0) + LOG2 * powers0
        sum1 += math.log(product1) + LOG2 * powers1
        sum2 += math.log(product2) + LOG2 * powers2
    s.sums[0], s.sums[1], s.sums[2] = sum0, sum1, sum2
    s.last[0] = s.earlier[1] = first_last
    s.last[1] = s.earlier[0] = count - first_last
    return count * (math.log(rate1) + math.log(rate2)) - sum1 - sum2


def moving_statistics(s: State, rows: Columns) -> float:
    """The same for any number of Pareto margins, a block of one margin at a time."""
    (margins, count), top, leader = rows.values.shape, s.top, s.leader
    for j in range(margins):
        s.sums[j + 1] = s.last[j] = 0.0
    s.sums[0] = 0.0
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        for i in range(size):
            top[i] = 0.0
        for j in range(margins):
            x, mu, rate = rows.values[j, start:], s.mu[j], 1 / s.sigma[j]
            product, powers = 1.0, 0
            for i in range(size):
                y = 1 + (x[i] - mu) * rate
                product, powers = product * mantissa(y), powers + exponent(y)
                so_far, who = top[i], leader[i]
                top[i], leader[i] = (y if y > so_far else so_far), (j if y > so_far else who)
            s.sums[j + 1] += math.log(product) + LOG2 * powers
        product, powers = 1.0, 0
        for i in range(size):
            product, powers = product * mantissa(top[i]), powers + exponent(top[i])
        s.sums[0] += math.log(product) + LOG2 * powers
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
def compounding(exposed: bool) -> Callable[[State, Columns], float]:
    """What geometric compounding adds to the log likelihood; ``exposed`` pairs hold exposures rather than values."""

    def compound_pass(s: State, rows: Columns) -> float:
        x1, x2, tied, theta = rows.values[0], rows.values[1], rows.tied, s.theta
        mu1, mu2, rate1, rate2 = s.mu[0], s.mu[1], 1 / s.sigma[0], 1 / s.sigma[1]
        common, first, second = s.alpha[0], s.alpha[1], s.alpha[2]
        total = len(tied) * math.log(theta)
        for start in range(0, len(tied), BLOCK):
            product, powers = 1.0, 0
            for i in span(start, min(start + BLOCK, len(tied))):
                e1 = x1[i] if exposed else log(1 + (x1[i] - mu1) * rate1)
                e2 = x2[i] if exposed else log(1 + (x2[i] - mu2) * rate2)
                damping = theta - (1 - theta) * expm1(-(common * (e1 if e1 > e2 else e2) + first * e1 + second * e2))
                y = (damping if tied[i] > 0 else 2 - damping) / (damping * damping * damping)
                product, powers = product * mantissa(y), powers + exponent(y)
            total += math.log(product) + LOG2 * powers
        return total

    return compound_pass
