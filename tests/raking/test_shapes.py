"""No shape makes an Op read outside an array, and every back end does the same with it."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import pymc_raking as pr
from pymc_raking.raking.batches import Settings
from pymc_raking.raking.op import RakingOp
from tests.helpers import ON_PYMC_5, ON_PYMC_6
from tests.raking.helpers import PYTHON

MODES = {"python": PYTHON, "c": Mode("cvm", "fast_run"), "numba": "NUMBA", "jax": "JAX"}
BACK_ENDS = [
    "python",
    pytest.param("c", marks=ON_PYMC_5),
    pytest.param("numba", marks=ON_PYMC_6),
    pytest.param("jax", marks=pytest.mark.slow),
]
BATCHES = st.tuples(*[st.sampled_from([3, 1, 3, 1, 2, 0])] * 3)
SIDES = st.tuples(*[st.sampled_from([2] * 8 + [1, 3, 0])] * 2)


@cache
def with_gradient(op, back_end):
    if back_end == "jax":
        pytest.importorskip("jax")
    inputs = [pt.dtensor3(), pt.dmatrix(), pt.dmatrix()]
    value = op(*inputs)
    outputs = [value, *pt.grad((value**2).sum(), inputs)]
    return pytensor.function(inputs, outputs, mode=MODES[back_end])


def outcome(function, inputs):
    """Each input is the start of a longer array, whose rest a careless read would reach."""
    views = [np.concatenate([x, np.full((3, *x.shape[1:]), 0.123)])[: len(x)] for x in inputs]
    try:
        return [np.asarray(x) for x in function(*views)]
    except (ValueError, AssertionError) as error:
        return error


def check(op, back_end, inputs, fits):
    found = outcome(with_gradient(op, back_end), inputs)
    lengths = {len(x) for x in inputs}
    if not fits or 0 in lengths or len(lengths - {1}) > 1:
        assert isinstance(found, pr.DataError), found
        return
    whole = [np.broadcast_to(x, (max(lengths), *x.shape[1:])).copy() for x in inputs]
    value, *gradients = with_gradient(op, "python")(*whole)
    assert_allclose(found[0], value, atol=1e-9)
    for own, expected, given_input in zip(found[1:], gradients, inputs, strict=True):
        assert own.shape == given_input.shape
        assert_allclose(
            own, expected.sum(0, keepdims=True) if len(own) == 1 else expected, atol=1e-8
        )
    return found[0]


@pytest.mark.parametrize("back_end", BACK_ENDS)
@given(BATCHES, SIDES)
@example((3, 3, 1), (2, 2))
@example((3, 3, 2), (2, 2))
@example((1, 3, 3), (2, 2))
def test_rake_broadcasts_or_raises(back_end, batches, sides):
    rng = np.random.default_rng(0)
    seed = 1 + rng.random((batches[0], 2, 2))
    margins = [1 + rng.random(shape) for shape in zip(batches[1:], sides, strict=True)]
    inputs = [seed, *(x / x.sum(axis=1, keepdims=True) for x in margins)]
    table = check(pr.rake, back_end, inputs, sides == (2, 2))
    if table is not None:
        assert_allclose(table.sum(axis=1), np.broadcast_to(inputs[2], (len(table), 2)))


@pytest.mark.parametrize("back_end", BACK_ENDS)
@given(BATCHES, SIDES)
@example((3, 3, 1), (2, 2))
@example((1, 1, 3), (2, 2))
def test_calibrate_broadcasts_or_raises(back_end, batches, sides):
    rng = np.random.default_rng(0)
    terms = np.tile([[0.0, 0], [1, 0], [0, 1], [1, 1]], (batches[0], 1, 1))
    weights = 1 + rng.random((batches[1], sides[0] + 2))
    target = rng.uniform(0.3, 0.7, (batches[2], sides[1]))
    masses = check(pr.calibrate, back_end, [terms, weights, target], sides == (2, 2))
    if masses is not None:
        assert_allclose(masses @ terms[0], np.broadcast_to(target, (len(masses), 2)))


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_the_bare_op_checks_every_input(back_end):
    inputs = [pt.dtensor3() if k in (0, 5) else pt.dmatrix() for k in range(8)]
    op = RakingOp("reverse", Settings())
    function = pytensor.function(inputs, op(*inputs), mode=MODES[back_end])
    good = [np.full((3, 2, 2)[: x.ndim], 0.5) for x in inputs]
    assert np.isfinite(function(*good)[0]).all()
    for k, value in enumerate(good):
        for bad in (value[:1], value[..., :1]):
            with pytest.raises(pr.DataError):
                function(*good[:k], bad, *good[k + 1 :])
    with pytest.raises(pr.DataError, match="one batch shape"):
        op(*inputs[:7], pt.dvector())
