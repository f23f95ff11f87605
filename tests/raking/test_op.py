import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph

import pymc_raking as pr
from pymc_raking.graphs.compat import pushforward
from tests.raking import theorem3
from tests.raking.helpers import HALF, PYTHON, problem, run_script


def compiled(mode=PYTHON, **options):
    """(inputs, tangents, cotangent) -> value, forward derivative and three gradients."""
    inputs = [pt.dmatrix(), pt.dvector(), pt.dvector()]
    tangents, cotangent = [x.type() for x in inputs], pt.dmatrix()
    joint = pr.rake(*inputs, **options)
    outputs = [joint, pushforward(joint, inputs, tangents)]
    outputs += pt.grad((joint * cotangent).sum(), inputs)
    return pytensor.function([*inputs, *tangents, cotangent], outputs, mode=mode)


def directions(inputs):
    rng = np.random.default_rng(5)
    return [rng.normal(size=np.shape(x)) for x in inputs], rng.normal(size=np.shape(inputs[0]))


def check_against_theorem3(inputs, steps, atol, mode=PYTHON, log=False, **options):
    tangents, cotangent = directions(inputs)
    expected = [
        *theorem3.iterate(*inputs, *tangents, steps),
        *theorem3.gradients(inputs, cotangent, steps),
    ]
    if log:
        expected[2] *= inputs[0]
        tangents[0] = tangents[0] / inputs[0]
        inputs = (np.log(inputs[0]), *inputs[1:])
    actual = compiled(mode, log=log, **options)(*inputs, *tangents, cotangent)
    for ours, theirs in zip(actual, expected, strict=True):
        assert_allclose(ours, theirs, atol=atol, rtol=0)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 10])
def test_finite_iterates_equal_theorem_3(steps, log):
    seed, a, b = problem()
    check_against_theorem3(
        (seed + 9 * np.eye(4, 5), 7 * a, 7 * b), steps, 1e-10, log=log, iterations=steps
    )


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("gradient", ["recursion", "implicit"])
@pytest.mark.slow
@pytest.mark.both_stacks
def test_converged_derivatives_are_the_limit_of_theorem_3(gradient, log):
    seed, a, b = problem()
    check_against_theorem3(
        (seed + 9 * np.eye(4, 5), 7 * a, 7 * b), 150, 1e-8, log=log, gradient=gradient
    )


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("gradient", ["recursion", "implicit"])
def test_disconnected_blocks_have_the_recursions_gradient_in_the_margins(gradient):
    seed = np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 1]])
    inputs = seed, np.array([0.3, 0.4, 0.3]), np.array([0.5, 0.2, 0.3])
    tangents, cotangent = directions(inputs)
    tangents[0] *= seed > 0
    _, forward, *gradients = compiled(gradient=gradient)(*inputs, *tangents, cotangent)
    assert_allclose(forward, theorem3.iterate(*inputs, *tangents, 100)[1], atol=1e-8)
    expected = theorem3.gradients(inputs, cotangent, 100)
    assert_allclose(np.concatenate(gradients[1:]), np.concatenate(expected[1:]), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"gradient": "implicit"}, {"iterations": 4}])
@pytest.mark.parametrize("zeros", [False, True])
def test_finite_differences(options, zeros):
    inputs = problem()
    if zeros:
        inputs[0][0, 0] = 0
        inputs[1][:2] = [inputs[1][:2].sum(), 0]
        inputs[2][-2:] = [inputs[2][-2:].sum(), 0]
    tangents, cotangent = directions(inputs)
    tangents = [np.abs(tangent) for tangent in tangents]  # one-sided, for the zeros
    tangents[1] *= tangents[2].sum() / tangents[1].sum()
    function = compiled(tol=1e-14, **options)
    value, forward, *gradients = function(*inputs, *tangents, cotangent)
    moved = [x + 1e-8 * tangent for x, tangent in zip(inputs, tangents, strict=True)]
    difference = (function(*moved, *tangents, cotangent)[0] - value) / 1e-8
    assert_allclose(forward, difference, atol=1e-5)
    along = sum((g * tangent).sum() for g, tangent in zip(gradients, tangents, strict=True))
    assert along == pytest.approx((difference * cotangent).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"iterations": 1}, 0.18),
        ({"iterations": 5}, 0.4463129),
        ({}, 0.5),
        ({"gradient": "implicit"}, 0.5),
    ],
)
def test_derivative_converges_later_than_the_value(options, expected):
    seed, last = np.array([[0.45, 0.05], [0.05, 0.45]]), np.array([[0.0, 0], [0, 1]])
    _, forward, _, margin1, _ = compiled(**options)(
        seed, HALF, HALF, 0 * seed, [-1, 1], [0, 0], last
    )
    assert forward[1, 1] == pytest.approx(expected, abs=1e-7)
    assert margin1 @ [-1, 1] == pytest.approx(expected, abs=1e-7)


def test_recursion_equals_implicit_at_high_correlation():
    x = np.linspace(-6, 6, 96)
    margin = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    inputs = 49.7 * np.outer(x, x), margin, np.roll(margin, 1)
    tangents = [np.outer(x, x), margin * x, margin * np.sin(x)]
    recursion, implicit = (
        compiled(log=True, gradient=gradient)(*inputs, *tangents, np.outer(x, np.sin(x)))
        for gradient in ("recursion", "implicit")
    )
    assert_allclose(recursion[1], implicit[1], atol=1e-9)
    assert_allclose(recursion[3] * margin, implicit[3] * margin, atol=1e-9)


def test_unsettled_derivative_raises():
    seed = problem(6, 6)[0] + 9 * np.eye(6)
    inputs = seed, seed.sum(1), seed.sum(0)  # the value needs no step at all
    tangents, cotangent = directions(inputs)
    with pytest.raises(pr.ConvergenceError, match="derivative"):
        compiled(max_iter=2)(*inputs, *tangents, cotangent)


@pytest.mark.parametrize(
    "linker",
    [
        "cvm",
        pytest.param("NUMBA", marks=pytest.mark.slow),
        pytest.param("JAX", marks=pytest.mark.slow),
    ],
)
@pytest.mark.both_stacks
def test_back_ends(linker):
    if linker == "JAX":
        pytest.importorskip("jax")
    mode = Mode(linker="cvm", optimizer="fast_run") if linker == "cvm" else linker
    check_against_theorem3(problem(), 60, 1e-8, mode=mode)


@pytest.mark.parametrize("mode", [PYTHON, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_batches_broadcast_vectorise_and_name_failures(mode):
    seed, margin = pt.dmatrix(), pt.dvector()
    joint = pr.rake(seed, margin, [0.3, 0.7])
    seeds = pt.dtensor3()
    outputs = vectorize_graph([joint, pt.grad(joint[0, 0], margin)], {seed: seeds})
    function = pytensor.function([seeds, margin], outputs, mode=mode)
    values = np.random.default_rng(0).random((3, 2, 2))
    tables, gradients = function(values, HALF)
    assert_allclose(tables, pr.solve_raking(values, HALF, [0.3, 0.7]).joint)
    moved = pr.solve_raking(values, [0.5 + 1e-5, 0.5 - 1e-5], [0.3, 0.7]).joint
    assert_allclose(gradients @ [1, -1], (moved - tables)[:, 0, 0] / 1e-5, atol=1e-4)
    with pytest.raises(pr.DataError, match="margin1"):
        function(values, [0.2, 0.3, 0.5])
    values[2] = np.eye(2)
    with pytest.raises(pr.SupportError, match=r"member \[2\]"):
        function(values, HALF)
    values[1, 0, 0] = np.nan
    with pytest.raises(pr.DataError, match=r"member \[1\]: seed"):
        function(values, HALF)


def test_pickles():
    inputs = problem()
    tangents, cotangent = directions(inputs)
    restored = pickle.loads(pickle.dumps(compiled()))
    assert_allclose(restored(*inputs, *tangents, cotangent)[0], pr.solve_raking(*inputs).joint)


@pytest.mark.slow
def test_memory_does_not_grow_by_a_table_per_iteration(tmp_path):
    source = """
        import resource, numpy as np, pytensor.tensor as pt, pymc_raking as pr
        seed, margin = pt.dmatrix(), np.full(150, 1 / 150)
        peaks = []
        for steps in (10, 10_000):
            gradient = pt.grad(pr.rake(seed, margin, margin, iterations=steps)[0, 0], seed)
            gradient.eval({seed: 1 + np.eye(150)}, mode="FAST_COMPILE")
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
        print((peaks[1] - peaks[0]) / (10_000 * 150 * 150 * 8))
    """
    assert run_script(tmp_path / "memory.py", source) < 0.05


def test_pymc_rejects_a_point_without_a_solution():
    with pm.Model() as model:
        share = pm.Uniform("share")
        pm.Potential("cell", pr.rake([[1, 1], [0, 1]], HALF, [share, 1 - share])[0, 0])
    logp = model.compile_logp(mode=PYTHON)
    assert np.isfinite(logp({"share_interval__": -1.0}))
    assert not np.isfinite(logp({"share_interval__": 1.0}))


@pytest.mark.slow
def test_samples_on_two_cores_with_spawn_and_a_cold_cache(tmp_path):
    source = """
        import pymc as pm, pymc_raking as pr
        if __name__ == "__main__":
            with pm.Model():
                share = pm.Beta("share", 2, 2, initval=0.2)
                joint = pr.rake([[1, 1], [0, 1]], [0.5, 0.5], [share, 1 - share])
                pm.Potential("tilt", pm.math.log(joint[0, 1]))
                idata = pm.sample(1000, tune=300, chains=2, cores=2, mp_ctx="spawn", random_seed=1,
                                  nuts_sampler="pymc", progressbar=False)
            assert idata.posterior["share"].max() < 0.5
            print(float(idata.posterior["share"].mean()))
    """
    cold = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    # The posterior is proportional to s (1 - s) (1/2 - s) on (0, 1/2), whose mean is 7/30.
    assert run_script(tmp_path / "spawn.py", source, **cold) == pytest.approx(7 / 30, abs=0.02)
