"""What people do with pandas, PyTensor, Numba and JAX around the Ops."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph

import pymc_raking as pr
from pymc_raking.graphs.compat import pushforward
from tests.raking.helpers import HALF, PYTHON, problem, run_script

SEED = pd.DataFrame([[3, 1], [1, 3]], ["a", "b"], ["x", "y"])
ROWS, COLUMNS = pd.Series({"b": 0.8, "a": 0.2}), pd.Series({"y": 0.3, "x": 0.7})
default_forward = getattr(pytensor.gradient, "pushforward", None) or pytensor.gradient.Rop


@pytest.mark.parametrize(
    "rake", [lambda *x: pr.solve_raking(*x).joint, lambda *x: pr.rake(*x).eval(mode=PYTHON)]
)
def test_margins_are_matched_by_label(rake):
    expected = rake(SEED.to_numpy(), [0.2, 0.8], [0.7, 0.3])
    counted = pd.Series(["a"] * 2 + ["b"] * 8).value_counts(normalize=True)
    assert_allclose(rake(SEED, counted, COLUMNS), expected)
    assert_allclose(rake(SEED, dict(ROWS), pd.DataFrame([COLUMNS] * 3)), [expected] * 3)
    assert_allclose(rake(*map(xr.DataArray, (SEED, ROWS, COLUMNS))), expected)
    assert_allclose(rake(SEED, pd.Series([0.2, 0.8]), [0.7, 0.3]), expected)
    with pytest.raises(pr.DataError, match=r"margin1.*'c', 'b'"):
        rake(SEED, ROWS.rename({"b": "c"}), COLUMNS)
    with pytest.warns(pr.RakingWarning, match="by position"):
        rake(SEED, ROWS.rename(str.upper), COLUMNS)
    with pytest.warns(pr.RakingWarning, match="value_counts"):
        rake(SEED.to_numpy(), counted, HALF)


def test_calibrate_matches_weights_and_targets_by_label():
    terms = pd.DataFrame({"u": [0, 1, 0, 1], "v": [0, 0, 1, 1]}, list("abcd"))
    weights, target = pd.Series([4, 3, 2, 1], list("dcba")), pd.Series({"v": 0.4, "u": 0.7})
    assert_allclose(
        pr.calibrate(terms, weights, target).eval(mode=PYTHON),
        pr.calibrate(terms.to_numpy(), [1, 2, 3, 4], [0.7, 0.4]).eval(mode=PYTHON),
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"iterations": 3}, {"gradient": "implicit"}])
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.both_stacks
def test_the_default_forward_mode_equals_finite_differences(options, batched):
    seed, a, b = problem()
    values = [np.stack([seed, seed**2]), a[None], b[None]] if batched else [seed, a, b]
    inputs = [pt.tensor(dtype="float64", shape=[None] * x.ndim) for x in values]
    rng = np.random.default_rng(0)
    tangents = [rng.normal(size=x.shape) for x in values]
    tangents = [x - x.mean(axis=-1, keepdims=True) for x in tangents]
    table = pr.rake(*inputs, tol=1e-14, **options)
    directions = [x.type() for x in inputs]
    modes = [forward(table, inputs, directions) for forward in (default_forward, pushforward)]
    function = pytensor.function([*inputs, *directions], [table, *modes], mode=PYTHON)
    value, *derivatives = function(*values, *tangents)
    moved = function(*(x + 1e-7 * d for x, d in zip(values, tangents, strict=True)), *tangents)[0]
    assert_allclose(derivatives, [(moved - value) / 1e-7] * 2, atol=1e-5)


def test_calibrate_has_the_default_forward_mode():
    target = pt.dvector()
    weights = pr.calibrate([[0], [0], [1]], [1, 3, 1], target)
    change = default_forward(weights, target, pt.ones(1, "float64"))
    assert_allclose(change.eval({target: [0.6]}, mode=PYTHON), [-0.25, -0.75, 1])


def test_a_gradient_through_broadcasting_vectorises():
    seeds, rows, many = pt.dtensor3(), pt.dmatrix(), pt.dtensor3()
    gradient = pt.grad(pr.rake(seeds, rows, HALF)[:, 0, 0].sum(), rows)
    single = pytensor.function([seeds, rows], gradient, mode=PYTHON)
    batch = pytensor.function([seeds, many], vectorize_graph(gradient, {rows: many}), mode=PYTHON)
    values, margins = np.random.default_rng(0).random((3, 2, 2)), [[[0.2, 0.8]], [[0.6, 0.4]]]
    assert_allclose(batch(values, margins), [single(values, x) for x in margins])


def test_potentials_and_second_derivatives_are_refused():
    seed = pt.dmatrix()
    table, potential, _ = pr.rake(seed, HALF, [0.4, 0.6]).owner.outputs
    with pytest.raises(NullTypeGradError, match="potentials"):
        pt.grad(potential[0] + table[0, 0], seed)
    with pytest.raises(NullTypeGradError):
        pt.grad(pt.grad(table[0, 0] ** 2, seed)[0, 0], seed)
    with pytest.raises(NotImplementedError, match="potentials"):
        pushforward(potential, [seed], [pt.ones_like(seed)]).eval(
            {seed: 1 + np.eye(2)}, mode=PYTHON
        )


@pytest.mark.slow
@pytest.mark.both_stacks
def test_jax_refuses_the_potentials_too():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    seed, value = pt.dmatrix(), 1 + np.eye(2)
    table, potential, _ = pr.rake(seed, HALF, [0.4, 0.6]).owner.outputs
    function = get_jaxified_graph([seed], [table[0, 0], potential[0]])
    expected = pt.grad(table[0, 0], seed).eval({seed: value}, mode=PYTHON)
    assert_allclose(jax.grad(lambda x: function(x)[0])(value), expected)
    with pytest.raises(NotImplementedError, match="potentials"):
        jax.grad(lambda x: function(x)[1])(value)


def test_counts_of_steps_cannot_overflow():
    assert_allclose(pr.solve_raking(SEED, HALF, HALF, max_iter=10**30).joint, SEED / 8)
    with pytest.raises(pr.DataError, match="iterations"):
        pr.solve_raking(SEED, HALF, HALF, iterations=2**63 - 1)


@pytest.mark.slow
def test_a_kernel_that_runs_out_of_memory_raises():
    seed = pt.dmatrix()
    table = pr.rake(seed, HALF, HALF, iterations=2**48)  # petabytes of potentials
    with pytest.raises(MemoryError):
        table.eval({seed: np.ones((2, 2))}, mode="NUMBA")


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_jitted_function_runs_in_a_new_process(tmp_path):
    import cloudpickle

    seed = pt.dmatrix()
    function = pytensor.function([seed], pr.rake(seed, HALF, [0.4, 0.6])[0, 0], mode="NUMBA")
    assert function(np.ones((2, 2))) == pytest.approx(0.2)
    (tmp_path / "jitted").write_bytes(cloudpickle.dumps(function.vm.jit_fn))
    source = f"""
        import pathlib, pickle, numpy as np
        jitted = pickle.loads(pathlib.Path({str(tmp_path / "jitted")!r}).read_bytes())
        print(jitted(np.ones((2, 2)))[0])
    """
    assert run_script(tmp_path / "load.py", source) == pytest.approx(0.2)


@pytest.mark.slow
@pytest.mark.other_stack
def test_an_installation_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "pymc_raking"
    shutil.copytree(Path(pr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each folder would go stops root too.
    for blocked in (*package.glob("raking/**/"), tmp_path):
        (blocked / "__pycache__").touch()
    source = """
        import pymc_raking as pr, pymc_raking.raking.numba_backend
        assert pr.__file__.startswith(__file__.removesuffix("run.py"))
        print(pr.solve_raking([[1, 1], [1, 1]], [0.5, 0.5], [0.4, 0.6], iterations=1).joint[0, 0])
    """
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(tmp_path / "__pycache__"))
    assert run_script(tmp_path / "run.py", source, **nowhere) == pytest.approx(0.2)
