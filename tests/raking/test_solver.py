import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import pymc_raking as pr
from tests.raking import theorem3
from tests.raking.helpers import HALF, problem


def test_limit_is_that_of_plain_raking():
    inputs = problem()
    expected, _ = theorem3.iterate(*inputs, *inputs, 200)
    solution = pr.solve_raking(*inputs)
    assert_allclose(solution.joint, expected, atol=1e-10)
    assert_allclose(inputs[0] * np.exp(solution.k1[:, None] + solution.k2), expected, atol=1e-10)
    assert solution.error <= 1e-10


@pytest.mark.parametrize("correlation", [-0.6, 0.9, 0.99])
def test_gaussian_kernel_matches_the_closed_form(correlation):
    x = np.linspace(-9, 9, 256)
    q = correlation / (1 - correlation**2)
    margins = [np.exp(-0.5 * ((x - mean) / sd) ** 2) for mean, sd in [(0, 1.1), (0.3, 0.9)]]
    a, b = (margin / margin.sum() for margin in margins)
    solution = pr.solve_raking(q * np.outer(x, x), a, b, log=True)
    expected = (np.sqrt(1 + (2 * q * 1.1 * 0.9) ** 2) - 1) / (2 * q)
    assert x @ solution.joint @ (x - 0.3) == pytest.approx(expected, abs=1e-8)
    assert solution.iterations < 1000


def test_zero_margin():
    assert_allclose(pr.solve_raking(np.ones((2, 2)), [1, 0], HALF).joint, [HALF, [0, 0]])


@pytest.mark.parametrize("iterations", [None, 3])
@pytest.mark.parametrize("shift", [-1000, np.array([[-5000], [0], [900], [12]])])
def test_shifted_log_seed(shift, iterations):
    seed, a, b = problem()
    shifted = pr.solve_raking(np.log(seed) + shift, a, b, log=True, iterations=iterations)
    assert_allclose(shifted.joint, pr.solve_raking(seed, a, b, iterations=iterations).joint, 1e-8)


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e300])
def test_extreme_masses(scale):
    seed, a, b = problem()
    expected = pr.solve_raking(seed, a, b).joint
    assert_allclose(pr.solve_raking(seed * scale, a, b).joint, expected, 1e-8)
    assert_allclose(pr.solve_raking(seed, a * 1e200, b * 1e200).joint, expected * 1e200, 1e-8)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "form",
    [np.int32, np.float32, np.asfortranarray, read_only, lambda x: np.repeat(x, 2, -1)[..., ::2]],
)
def test_array_forms(form):
    plain = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([4.0, 6]), np.array([2.0, 3, 5])
    given_ = [form(value) for value in plain]
    assert_array_equal(pr.solve_raking(*given_).joint, pr.solve_raking(*plain).joint)
    for value, original in zip(given_, plain, strict=True):
        assert_array_equal(value, original)


def test_totals():
    with pytest.raises(pr.DataError, match=r"100 .* 101"):
        pr.solve_raking(np.ones((2, 2)), [50, 50], [50, 51])
    seed, a, b = problem()
    rounded = pr.solve_raking(seed, a.astype("float32"), b.astype("float32"))
    assert_allclose(rounded.joint, pr.solve_raking(seed, a, b).joint, atol=1e-7)


def test_impossible_margins_are_proved_so_early():
    with pytest.raises(pr.SupportError):
        pr.solve_raking(np.eye(2), HALF, [0.3, 0.7], max_iter=10**9)
    assert_allclose(
        pr.solve_raking(np.eye(2), HALF, [0.3, 0.7], iterations=5000).joint, np.diag([0.3, 0.7])
    )


def test_boundary_limit():
    assert_allclose(pr.solve_raking([[1, 1], [0, 1]], HALF, HALF).joint, np.eye(2) / 2, atol=1e-9)


def test_running_out_of_iterations():
    with pytest.raises(pr.ConvergenceError, match="max_iter"):
        pr.solve_raking(*problem(), max_iter=2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0])
@pytest.mark.parametrize("name", ["seed", "margin1", "margin2"])
def test_bad_entries(name, bad):
    arguments = dict(zip(["seed", "margin1", "margin2"], problem(), strict=True))
    arguments[name].flat[1] = bad
    with pytest.raises(pr.DataError, match=name):
        pr.solve_raking(**arguments)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((np.ones((0, 2)), [], HALF), "seed"),
        (([1, 1], HALF, HALF), "seed"),
        (([[1, 1], [1]], HALF, HALF), "seed"),
        ((np.ones((3, 2)), HALF, HALF), "margin1"),
        ((np.ones((2, 2)), HALF, 1.0), "margin2"),
        ((np.ones((2, 2)), [0, 0], [0, 0]), "margin1"),
        ((np.ones((3, 2, 2)), np.ones((4, 2)), HALF), "broadcast"),
    ],
)
@pytest.mark.parametrize(
    "function", [pr.solve_raking, lambda *x: pr.rake(*x).eval(mode="FAST_COMPILE")]
)
def test_bad_shapes(function, arguments, name):
    with pytest.raises(pr.DataError, match=name):
        function(*arguments)


def test_failed_member_is_named():
    seeds = np.ones((2, 3, 2, 2))
    seeds[1, 2] = np.eye(2)
    with pytest.raises(pr.SupportError, match=r"member \[1, 2\]"):
        pr.solve_raking(seeds, HALF, [0.3, 0.7])


def test_threads_do_not_change_a_batch():
    rng = np.random.default_rng(1)
    seeds, margin = rng.random((300, 20, 20)), rng.dirichlet(np.ones(20))
    batch = pr.solve_raking(seeds, margin, margin).joint
    for k in (0, 149, 150, 299):
        assert_array_equal(batch[k], pr.solve_raking(seeds[k], margin, margin).joint)


@given(st.integers(0, 2**32), st.integers(1, 7), st.integers(1, 7), st.sampled_from([1, 10, 300]))
def test_margins_are_met_exactly_when_a_linear_program_says_they_can_be(key, n, m, spread):
    rng = np.random.default_rng(key)
    occupied = rng.random((n, m)) < 0.7
    a, b = rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(m))
    seed = np.where(occupied, spread * rng.normal(size=(n, m)), -np.inf)
    sums = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    bounds = [(0, None if cell else 0) for cell in occupied.flat]
    if linprog(np.zeros(n * m), A_eq=sums, b_eq=np.r_[a, b], bounds=bounds).success:
        joint = pr.solve_raking(seed, a, b, log=True).joint
        assert_allclose(sums @ joint.ravel(), np.r_[a, b], atol=1e-10)
        assert not joint[~occupied].any()
    else:
        with pytest.raises(pr.SupportError):
            pr.solve_raking(seed, a, b, log=True)


@pytest.mark.parametrize("damage", [None, "zero margins", "blocks", "huge range"])
def test_a_large_table_is_raked_as_in_a_batch_on_any_number_of_threads(damage, monkeypatch):
    seed, a, b = problem(1100, 1000)
    if damage == "zero margins":
        a[:300], b[5], seed[:, 5] = 0, 0, 0
    elif damage == "blocks":
        seed[:600, 300:] = 0
        a[:600] /= 4
    elif damage == "huge range":
        seed *= np.logspace(-120, 120, 1000)
    a, b = a / a.sum(), b / b.sum()
    alone, batch = pr.solve_raking(seed, a, b), pr.solve_raking([seed, seed], a, b)
    assert np.abs(alone.joint - batch.joint[0]).sum() < 1e-8
    assert_allclose(seed[-1] * np.exp(alone.k1[-1] + alone.k2), alone.joint[-1], 1e-9)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert_array_equal(pr.solve_raking(seed, a, b).joint, alone.joint)


def test_a_large_table_fails_as_a_small_one_does():
    seed, a, b = problem(1000, 1000)
    with pytest.raises(pr.ConvergenceError, match="after 2 iterations"):
        pr.solve_raking(seed, a, b, max_iter=2)
    with pytest.raises(pr.DataError, match="totals"):
        pr.solve_raking(seed, a, 2 * b)
    with pytest.raises(pr.DataError, match="margin1 must be"):
        pr.solve_raking(seed, -a, -b)
    with pytest.raises(pr.DataError, match="negative entries"):
        pr.solve_raking(np.where(seed == seed[7, 7], -1e-9, seed), a, b)
    seed[:900, 100:] = 0
    with pytest.raises(pr.SupportError):
        pr.solve_raking(seed, a, b)
    for bad in (np.nan, -1e9):
        with pytest.raises(pr.DataError, match="margin2 must be"):
            pr.solve_raking(seed, a, np.r_[bad, b[1:]])
    for bad in (np.nan, -1e9):
        seed[3, 3] = bad
        with pytest.raises(pr.DataError, match="seed has NaN"):
            pr.solve_raking(seed, a, b)
