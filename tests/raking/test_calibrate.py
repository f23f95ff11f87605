import pickle
from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph
from scipy.optimize import linprog, minimize

import pymc_raking as pr
from pymc_raking.graphs.compat import pushforward
from pymc_raking.raking.calibration import Stopping, calibrate_nearby, solve_calibration
from tests.helpers import ON_PYMC_5, ON_PYMC_6
from tests.raking.helpers import PYTHON


@pytest.fixture(autouse=True)
def no_c_for_folding_constants(request):
    slow = request.node.get_closest_marker("slow")
    with nullcontext() if slow else pytensor.config.change_flags(cxx=""):
        yield


def problem(rows=30, size=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, size)), rng.uniform(0.5, 2, rows), 0.3 * rng.normal(size=size)


def calibrated(*inputs, **options):
    return pr.calibrate(*inputs, **options).eval(mode=PYTHON)


def test_indicators_give_the_raked_table():
    seed = np.random.default_rng(0).random((3, 4))
    first, second = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, 0.3, 0.4])
    terms = np.hstack([np.repeat(np.eye(3), 4, axis=0), np.tile(np.eye(4), (3, 1))])
    weights = calibrated(terms, seed.ravel(), np.r_[first, second])
    assert_allclose(weights, pr.solve_raking(seed, first, second).joint.ravel(), atol=1e-9)


def test_a_penalty_gives_the_primal_minimum():
    terms, weights, target = problem(8)
    penalty = np.array([0, 0.5, 2])

    def cost(masses):
        missed = (masses @ terms - target)[1:]
        return masses @ np.log(masses / weights) + (missed**2 / penalty[1:]).sum() / 2

    exact = {"type": "eq", "fun": lambda x: [x.sum() - 1, x @ terms[:, 0] - target[0]]}
    options = {"bounds": [(1e-9, 1)] * 8, "constraints": exact, "tol": 1e-14}
    expected = minimize(cost, np.full(8, 1 / 8), **options).x
    assert_allclose(calibrated(terms, weights, target, penalty=penalty), expected, atol=1e-6)


def test_units_constants_zero_weights_and_the_boundary():
    terms, weights, target = problem()
    plain = calibrated(terms, weights, target)
    scale, shift = np.array([1e-8, 1, 1e9]), np.array([0, 1e5, 0])
    moved = calibrated(terms * scale + shift, weights * 1e200, target * scale + shift)
    assert_allclose(moved, plain, rtol=1e-8)
    padded = np.vstack([np.column_stack([terms, np.ones(30)]), [1e6, -1e6, 1e6, 1]])
    assert_allclose(calibrated(padded, np.r_[weights, 0], np.r_[target, 1]), np.r_[plain, 0])
    assert_allclose(calibrated([[0], [0], [1]], [1, 3, 1], [0]), [0.25, 0.75, 0], atol=1e-9)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(2, 12), st.integers(1, 4))
def test_it_solves_exactly_what_a_linear_program_can(seed, rows, size):
    terms, weights, target = problem(rows, size, seed)
    equations = np.vstack([terms.T, np.ones(rows)])
    feasible = linprog(np.zeros(rows), A_eq=equations, b_eq=np.r_[target, 1]).success
    if feasible:
        assert_allclose(equations @ calibrated(terms, weights, target), np.r_[target, 1], atol=1e-8)
    else:
        with pytest.raises(pr.SupportError, match="No positive weights"):
            calibrated(terms, weights, target)


def derivatives(mode):
    inputs = [pt.dmatrix(), pt.dvector(), pt.dvector(), pt.dvector()]
    tangents, cotangent = [x.type() for x in inputs], pt.dvector()
    masses = pr.calibrate(*inputs[:3], penalty=inputs[3], tol=1e-13)
    outputs = [masses, pushforward(masses, inputs, tangents)]
    outputs += pt.grad((masses * cotangent).sum(), inputs)
    return pytensor.function([*inputs, *tangents, cotangent], outputs, mode=mode)


@pytest.mark.parametrize(
    "mode",
    [
        PYTHON,
        pytest.param(Mode(linker="cvm", optimizer="fast_run"), marks=ON_PYMC_5),
        pytest.param("NUMBA", marks=pytest.mark.slow),
        pytest.param("JAX", marks=pytest.mark.slow),
    ],
)
def test_derivatives_equal_finite_differences_in_each_back_end(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    inputs, rng = [*problem(), np.array([0, 0.1, 0])], np.random.default_rng(1)
    inputs[1][0] = 0
    tangents, cotangent = [rng.random(x.shape) for x in inputs], rng.normal(size=30)
    value, forward, *gradients = map(np.asarray, derivatives(mode)(*inputs, *tangents, cotangent))
    for gradient, k in zip(gradients, range(4), strict=True):
        moved = [x + 1e-7 * tangents[j] * (j == k) for j, x in enumerate(inputs)]
        difference = (calibrated(*moved[:3], penalty=moved[3], tol=1e-13) - value) / 1e-7
        assert (gradient * tangents[k]).sum() == pytest.approx(difference @ cotangent, abs=1e-6)
        forward = forward - difference
    assert_allclose(forward, 0, atol=1e-6)


@pytest.mark.parametrize("mode", [PYTHON, pytest.param("NUMBA", marks=ON_PYMC_6)])
def test_batches_broadcast_vectorise_and_name_failures(mode):
    terms, weights, target = problem()
    rows, means, batch = pt.dvector(), pt.dvector(), pt.dmatrix()
    masses = pr.calibrate(terms, rows, means)
    outputs = vectorize_graph([masses, pt.grad(masses[0], means)], {means: batch})
    function = pytensor.function([rows, batch], outputs, mode=mode)
    targets = np.array([target, -target, 0 * target])
    values, gradients = function(weights, targets)
    assert_allclose(values @ terms, targets, atol=1e-9)
    moved = calibrated(terms, weights, targets + 1e-6)
    assert_allclose(gradients.sum(axis=1), (moved - values)[:, 0] / 1e-6, atol=1e-4)
    with pytest.raises((pr.DataError, ValueError, AssertionError)):
        function(weights[:-1], targets)
    targets[2] = 9
    with pytest.raises(pr.SupportError, match=r"member \[2\]"):
        function(weights, targets)
    targets[1] = np.nan
    with pytest.raises(pr.DataError, match=r"member \[1\]: target"):
        function(weights, targets)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"terms": np.ones(30)}, pr.DataError, "terms must be a non-empty matrix"),
        ({"terms": np.full((30, 3), np.inf)}, pr.DataError, "terms has NaN"),
        ({"weights": np.ones(29)}, pr.DataError, "weights has shape"),
        ({"weights": -np.ones(30)}, pr.DataError, "weights must be"),
        ({"weights": np.zeros(30)}, pr.DataError, "weights must be"),
        ({"target": [0, 0]}, pr.DataError, "target has shape"),
        ({"target": "abc"}, pr.DataError, "target must be"),
        ({"weights": np.ones((2, 30)), "target": np.zeros((4, 3))}, pr.DataError, "broadcast"),
        ({"penalty": -1}, pr.DataError, "penalty must be"),
        ({"tol": 0}, pr.DataError, "tol must"),
        ({"max_iter": 1}, pr.ConvergenceError, "max_iter"),
    ],
)
def test_bad_input_names_the_argument(change, error, message):
    arguments = dict(zip(("terms", "weights", "target"), problem(), strict=True)) | change
    with pytest.raises(error, match=message):
        pr.calibrate(**arguments).eval(mode=PYTHON)


def test_it_pickles_and_refuses_second_derivatives():
    terms, weights, target = problem()
    means = pt.dvector()
    masses = pr.calibrate(terms, weights, means)
    restored = pickle.loads(pickle.dumps(pytensor.function([means], masses, mode=PYTHON)))
    assert_allclose(restored(target) @ terms, target)
    with pytest.raises(NullTypeGradError, match="first derivatives only"):
        pt.grad(pt.grad(masses[0], means)[0], means)


def test_pymc_rejects_a_point_without_a_solution():
    with pm.Model() as model:
        pm.Potential("mass", pr.calibrate([[0], [1]], [1, 1], [pm.Normal("mean")])[0])
    logp = model.compile_logp(mode=PYTHON)
    assert np.isfinite(logp({"mean": 0.5}))
    assert not np.isfinite(logp({"mean": 1.5}))


def test_nearby_problems_equal_those_solved_one_by_one():
    terms, weights, target = problem(200, 12)
    terms[:, 0] = np.exp(terms[:, 0]) - 1.6
    penalty, rng = np.repeat([0, 0.3], 6), np.random.default_rng(0)
    known = solve_calibration((terms, weights, 0 * target, penalty), Stopping(), strict=True)
    draws, targets = weights * rng.exponential(size=(20, 200)), 0.15 * rng.normal(size=(20, 12))
    targets[0, 1] = 9
    masses = calibrate_nearby(terms, draws, targets, penalty, known)
    assert np.isnan(masses[0]).all()
    assert_allclose(
        masses[1:], calibrated(terms, draws[1:], targets[1:], penalty=penalty), atol=1e-6
    )


@pytest.mark.parametrize("shares", [[0.2, 0.3, 0.5], [0.1, 0.6, 0.3], [1 / 3] * 3])
def test_shares_that_total_one_only_in_float32(shares):
    indicators = np.eye(3)[np.arange(200) % 7 % 3]
    weights = pr.calibrate(indicators, np.ones(200), np.array(shares, "float32"))
    assert_allclose(weights.eval(mode=PYTHON) @ indicators, shares, atol=1e-6)


def test_a_far_respondent_whom_a_replicate_leaves_out_keeps_a_weight_of_zero():
    terms, weights = np.array([[0.0], [1e-3], [5.0]]), np.array([1.0, 1, 0])
    target, penalty = np.array([0.9e-3]), np.zeros(1)
    known = solve_calibration((terms, weights, target, penalty), Stopping(), strict=True)
    with np.errstate(over="raise", invalid="raise"):
        (masses,) = calibrate_nearby(terms, weights[None], target[None], penalty, known)
    assert_allclose(masses, [0.1, 0.9, 0], atol=1e-8)
