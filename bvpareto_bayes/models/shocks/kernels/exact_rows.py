"""Passes over rows that have sufficient statistics given the margins. Each takes the state."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import uint64

from bvpareto_bayes.numerics.compiling import doubles
from bvpareto_bayes.numerics.elementary import BLOCK, LOG2, exp, expm1, exponent, log, mantissa


@cache
def ordered_statistics(burr: bool, logged: bool) -> Callable[[Any], float]:
    """The pass for a fixed line, where no row ever changes sides.

    Each margin's values come in four segments, by role: 1 marks those that lead their row, and 2 those that have no
    density of their own, being censored or following in a tie. ``logged`` values are the logs of their excesses.
    """

    def ordered_pass(s: Any) -> float:
        x = doubles(s.values)
        common = log_slope = 0.0
        for j in range(s.margins):
            mu, rate, c, own = s.mu[j], 1 / s.sigma[j], s.c, 0.0
            log_rate = math.log(rate)
            for role in range(4):
                first, stop = s.segments[4 * j + role], s.segments[4 * j + role + 1]
                total = logs = 0.0
                for start in range(first, stop, BLOCK):
                    product, powers = 1.0, 0
                    for i in range(start, min(start + BLOCK, stop)):
                        if burr:
                            log_z = x[i] + log_rate if logged else log((x[i] - mu) * rate)
                            logs += log_z
                            total += -c * log_z if log_z < 0 else 0.0
                            product *= 1 + exp(-c * abs(log_z))
                        else:
                            y = 1 + (x[i] - mu) * rate if x[i] > mu else 1.0
                            product *= mantissa(y)
                            powers += exponent(y)
                    total += math.log(product) + LOG2 * powers
                own += total
                if role & 1:
                    common += total
                if role < 2:
                    log_slope += (
                        (stop - first) * (log_rate + math.log(c) if burr else log_rate) - total - (c + 1) * logs
                    )
            s.sums[j + 1] = own
        s.sums[0], s.log_slope = common, log_slope
        return 0.0

    return ordered_pass


def moving_pair_statistics(s: Any) -> float:
    """The pass for two Pareto margins whose line moves. No row is tied."""
    rows = s.rows
    x1, x2 = doubles(s.values), doubles(s.values + 8 * rows)
    mu1, mu2, rate1, rate2 = s.mu[0], s.mu[1], 1 / s.sigma[0], 1 / s.sigma[1]
    sum0 = sum1 = sum2 = 0.0
    first_last = 0
    for start in range(0, rows, BLOCK):
        product0 = product1 = product2 = 1.0
        powers0 = powers1 = powers2 = 0
        for i in range(start, min(start + BLOCK, rows)):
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
    s.last[1] = s.earlier[0] = rows - first_last
    s.log_slope = rows * (math.log(rate1) + math.log(rate2)) - sum1 - sum2
    return 0.0


def moving_statistics(s: Any) -> float:
    """The same for any number of Pareto margins, a block of one margin at a time."""
    rows, margins = s.rows, s.margins
    top, leader = doubles(s.scratch.ctypes.data), doubles(s.scratch.ctypes.data + uint64(8 * BLOCK))
    for j in range(margins):
        s.sums[j + 1] = s.last[j] = 0.0
    s.sums[0] = 0.0
    for start in range(0, rows, BLOCK):
        count = min(BLOCK, rows - start)
        for i in range(count):
            top[i] = 0.0
        for j in range(margins):
            x, mu, rate = doubles(s.values + 8 * (j * rows + start)), s.mu[j], 1 / s.sigma[j]
            product, powers = 1.0, 0
            for i in range(count):
                y = 1 + (x[i] - mu) * rate
                product, powers = product * mantissa(y), powers + exponent(y)
                so_far, who = top[i], leader[i]
                top[i], leader[i] = (y if y > so_far else so_far), (j if y > so_far else who)
            s.sums[j + 1] += math.log(product) + LOG2 * powers
        product, powers = 1.0, 0
        for i in range(count):
            product, powers = product * mantissa(top[i]), powers + exponent(top[i])
        s.sums[0] += math.log(product) + LOG2 * powers
        for j in range(margins):
            leads = 0
            for i in range(count):
                leads += leader[i] == j
            s.last[j] += leads
    s.log_slope = 0.0
    for j in range(margins):
        s.earlier[j] = rows - s.last[j]
        s.log_slope -= rows * math.log(s.sigma[j]) + s.sums[j + 1]
    return 0.0


@cache
def compounding(exposed: bool) -> Callable[[Any], float]:
    """What geometric compounding adds to the log likelihood; ``exposed`` pairs hold exposures rather than values."""

    def compound_pass(s: Any) -> float:
        rows, theta = s.rows, s.theta
        x1, x2, tied = doubles(s.pairs), doubles(s.pairs + 8 * rows), doubles(s.pairs + 16 * rows)
        mu1, mu2, rate1, rate2 = s.mu[0], s.mu[1], 1 / s.sigma[0], 1 / s.sigma[1]
        common, first, second = s.alpha[0], s.alpha[1], s.alpha[2]
        total = rows * math.log(theta)
        for start in range(0, rows, BLOCK):
            product, powers = 1.0, 0
            for i in range(start, min(start + BLOCK, rows)):
                e1 = x1[i] if exposed else log(1 + (x1[i] - mu1) * rate1)
                e2 = x2[i] if exposed else log(1 + (x2[i] - mu2) * rate2)
                damping = theta - (1 - theta) * expm1(-(common * (e1 if e1 > e2 else e2) + first * e1 + second * e2))
                y = (damping if tied[i] > 0 else 2 - damping) / (damping * damping * damping)
                product, powers = product * mantissa(y), powers + exponent(y)
            total += math.log(product) + LOG2 * powers
        return total

    return compound_pass
