"""The NumPy steps that stand in for kernels which are not compiled yet."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_raking.raking import batches, sinkhorn, status
from pymc_raking.raking.batches import Settings, run
from pymc_raking.raking.kernels import is_compiled
from tests.raking import theorem3


def in_numpy(inputs, log=False, max_iter=10_000):
    """The outputs, or `None` for a problem that is left to the kernels."""
    inputs = [np.array(x, float) for x in inputs]
    outputs = [*map(np.empty_like, inputs[:3]), np.zeros((len(inputs[0]), status.REPORT_SIZE))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "PATIENCE", np.inf)
        return outputs if batches.finished(inputs, outputs, log, 1e-12, max_iter) else None


def test_it_reaches_the_limit_of_the_papers_steps():
    rng = np.random.default_rng(0)
    problem = rng.uniform(0.1, 2, (4, 5)), rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(5))
    expected, _ = theorem3.iterate(*problem, *problem, 200)
    assert_allclose(in_numpy([x[None] for x in problem])[0][0], expected, atol=1e-11)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_what_it_finishes_is_what_the_kernels_give(seed, log, of_scalings):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7, 2)
    table = np.exp(rng.normal(0, 2, (2, n, m))) * (rng.random((2, n, m)) > rng.choice([0, 0.3]))
    solution = table * rng.random((2, n, 1)) * rng.random((2, 1, m))
    solution[:, 0] *= rng.random() > 0.3  # a margin of zero
    with np.errstate(divide="ignore"):
        problem = np.log(table) if log else table, solution.sum(axis=2), solution.sum(axis=1)
    if (found := in_numpy(problem, log)) is None:
        assert not table.all()
        return
    settings = Settings(log, tol=1e-12)
    expected = run("value", settings, problem, strict=True)
    assert_allclose(found[0], expected[0], rtol=1e-6, atol=1e-9)
    of_rows, of_columns = (of_scalings * x * rng.normal(size=x.shape) for x in problem[1:])
    of_rows -= problem[1] * (of_rows.sum(1) / problem[1].sum(1))[:, None]
    of_columns -= problem[2] * (of_columns.sum(1) / problem[2].sum(1))[:, None]
    cotangents = rng.normal(size=table.shape), of_rows, of_columns
    if (pulled := in_numpy([*problem, *found[1:3], *cotangents], log)) is None:
        assert not table.all()
        return
    reference = run("reverse", settings, [*problem, *expected[1:3], *cotangents], strict=True)
    assert_allclose(pulled[0] * (table > 0), reference[0] * (table > 0), rtol=1e-5, atol=1e-7)
    for own, other in zip(pulled[1:3], reference[1:3], strict=True):
        assert_allclose(own, other, rtol=1e-5, atol=1e-7)


HALF = [0.5, 0.5]


@pytest.mark.parametrize(
    ("seed", "margin1", "margin2"),
    [
        ([[1, 1], [1, -1]], HALF, HALF),
        ([[1, 1], [1, np.nan]], HALF, HALF),
        ([[1, 1], [1, np.inf]], HALF, HALF),
        ([[1, 1], [1, 1]], [1.5, -0.5], HALF),
        ([[1, 1], [1, 1]], [0, 0], [0, 0]),
        ([[1, 1], [1, 1]], [np.inf, 1], [np.inf, 1]),
        ([[1, 1], [1, 1]], [1, 1], HALF),
        ([[1, 0], [0, 1]], [0.3, 0.7], HALF),
        ([[1, 1], [0, 1]], HALF, HALF),
    ],
)
def test_it_leaves_faults_to_the_kernels(seed, margin1, margin2):
    assert in_numpy([[seed], [margin1], [margin2]]) is None


def test_it_obeys_max_iter():
    assert in_numpy([[[[9, 1], [1, 9]]], [[0.3, 0.7]], [HALF]], max_iter=2) is None


FIRST_ANSWER = """
import json
import pymc_raking as pr
from pymc_raking.raking import derivative, kernels, sinkhorn

process = pr.simulate.continuous()
model = pr.AttritionModel(process.draw(500, random_seed=1))
fit, idata = model.fit(process.target), model.sample(process.target, draws=50, random_seed=1)
numbers = [*fit.params, *fit.std_errors, *idata.posterior["theta"].values.ravel()]
compiled = [kernels.is_compiled(x) for x in (sinkhorn.solve, derivative.differentiate)]
print(json.dumps([compiled, numbers]))
"""


@pytest.mark.slow
def test_a_first_answer_compiles_nothing_and_is_the_same(tmp_path):
    assert is_compiled(sinkhorn.solve)
    (cold, first), (warm, later) = (
        json.loads(
            subprocess.check_output([sys.executable, "-c", FIRST_ANSWER], env=os.environ | x)
        )
        for x in ({"NUMBA_CACHE_DIR": str(tmp_path)}, {})
    )
    assert (cold, warm) == ([False, False], [True, True])
    assert_allclose(first, later, rtol=1e-7)


def test_every_cached_kernel_has_the_version_in_its_name():
    from numba.core.dispatcher import Dispatcher

    from pymc_raking.raking import numba_backend
    from pymc_raking.raking.kernels import VERSION

    members = (x for module in (numba_backend, sinkhorn) for x in vars(module).values())
    names = [x.py_func.__qualname__ for x in members if isinstance(x, Dispatcher)]
    assert len(names) > 6
    assert all(name.count(VERSION) == 1 for name in names), names
