"""Against PyMC's own Dirichlet and Categorical."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from pymc_raking.densities.table_variables import categorical_by_row, dirichlet_rows
from pymc_raking.graphs.evaluate import interpret

ROWS = np.arange(40) % 3


def twins(levels):
    rng = np.random.default_rng(0)
    a, answers = rng.uniform(0.1, 2, (3, levels)), rng.integers(levels, size=len(ROWS))
    with pm.Model() as ours:
        table = dirichlet_rows("p", a=a, shape=a.shape)
        categorical_by_row("y", table=table, row=ROWS, observed=answers, shape=len(ROWS))
    with pm.Model() as theirs:
        pm.Categorical("y", pm.Dirichlet("p", a)[ROWS], observed=answers)
    return ours, theirs


@pytest.mark.parametrize("levels", [2, 5, 150])
@pytest.mark.parametrize("spread", [1, 30])
def test_the_same_density_at_the_same_unconstrained_values(levels, spread):
    point = np.random.default_rng(1).normal(0, spread / np.sqrt(levels), (3, levels - 1))
    found = []
    for model in twins(levels):
        assert [x.name for x in model.value_vars] == ["p_simplex__"]
        graphs = [*model.logp(sum=False), model.logp(jacobian=False), model.dlogp()]
        found.append(interpret(model.value_vars, graphs, logp=True)(point))
    for own, other in zip(*found, strict=True):
        assert_allclose(own, other, rtol=1e-9, atol=1e-9)


def test_values_outside_the_support_and_the_distribution_function():
    table, values = np.array([[0.5, 0.5, 0], [0.1, 0.2, 0.7], [1, 0, 0]]), np.arange(40) % 5 - 1
    found = []
    for model in twins(3):
        answer, rows = pm.do(model, {"p": table})["y"], np.r_[table[1:2], [[-1, 1, 1]] * 2]
        graphs = [pm.logp(answer, values), pm.logcdf(answer, values), pm.logp(model["p"], rows)]
        found.append(interpret([], graphs, logp=True)())
    for own, other in zip(*found, strict=True):
        assert_allclose(own, other, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
def test_draws_and_gradients_under_each_back_end(mode):
    (ours, theirs), point = twins(3), {"p_simplex__": np.arange(6.0).reshape(3, 2) / 4}
    expected = theirs.compile_dlogp(mode="FAST_COMPILE")(point)
    assert_allclose(ours.compile_dlogp(mode=mode)(point), expected)
    shifted = pm.do(ours, {"p": np.roll(np.eye(3), 1, axis=1)})
    table, answers = pm.draw([ours["p"], shifted["y"]], mode=mode, random_seed=1)
    assert_allclose(table.sum(axis=1), 1)
    assert list(answers) == list((ROWS + 1) % 3)
