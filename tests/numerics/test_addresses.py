"""Python and kernels see the same fields of a record."""

import gc
import pickle
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytest

from bvpareto_bayes.numerics.addresses import UNSET, Integers, Matrix, Record, Vector, uniform
from bvpareto_bayes.numerics.compiling import bind


class Term(NamedTuple):
    wanted: bool
    power: int
    weight: float


class Inner(Record):
    factor: float


class Outer(Record):
    table: Matrix
    picks: Integers
    term: Term
    terms: Sequence[Term]
    inner: Inner
    last: Callable[[Vector], float] = UNSET
    random: Callable[[], float] = UNSET
    empty: Vector = UNSET
    calls: int = 0
    negate: bool = False


def scaled_last(row: Vector, inner: Inner) -> float:
    return inner.factor * row[-1]


def total(outer: Outer) -> float:
    outer.calls += 1
    result = outer.term.weight * outer.inner.factor + len(outer.empty) + outer.random()
    for k in outer.picks:
        result += outer.last(outer.table[k])
    for term in outer.terms:
        result += term.weight**term.power if term.wanted else 0.0
    return -result if outer.negate else result


def example():
    terms = (Term(True, 2, 3.0), Term(False, 1, 5.0))
    table = np.arange(6).reshape(2, 3).T  # Of another type and order than the kernel's.
    return Outer(table=table, picks=[0, 2], term=Term(True, 0, 0.25), terms=terms, inner=Inner(factor=2))


@pytest.mark.slow
def test_every_kind_of_field_reaches_a_kernel_and_outlives_its_name():
    plain = example()
    whole = plain.replace(last=bind(scaled_last, Inner(factor=10)), negate=True)
    whole.random = uniform(np.random.default_rng(1))
    gc.collect()
    assert bind(total, plain)() == bind(total, plain)() == 0.5 + 9
    assert bind(total, whole)() == pytest.approx(-(0.5 + 9 + 10 * (3 + 5) + np.random.default_rng(1).random()))
    assert (plain.calls, whole.calls) == (2, 1)


def test_what_a_kernel_would_misread_is_refused():
    with pytest.raises(TypeError, match="2 dimensions"):
        example().replace(table=np.zeros(3))
    with pytest.raises(TypeError, match="takes a Inner"):
        example().replace(inner=example())
    with pytest.raises(TypeError, match=r"\['factor', 'fatcor'\]"):
        Inner(fatcor=1.0)
    with pytest.raises(TypeError, match="takes a Inner"):
        bind(scaled_last, example())
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(example())
