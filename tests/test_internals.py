"""One test for each private name of another library. A failure here means that it has changed."""

import re

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph

from pymc_raking.graphs import internals
from pymc_raking.graphs.evaluate import _WITH_NUMPY
from tests.pages import ROOT

PRIVATE = re.compile(
    r"(pytensor|numba|pymc)(\.\S+)? import (.*[ (])?_\w|numba\.core|llvmlite|link\.numba|pytensorf"
    r"|shape_utils|_nrt|no_c\w+_wrapper|get_compile_result|call_conv|\"local_\w+\"|\(pm\.Model\):"
    r"|setprofile|rvs_to_initial_values|_dim_lengths|inline_ofg|_pytensor_function|_clean_results"
    r"|_getframe|dis\.get_instructions"
)


def test_private_names_sit_in_one_module():
    sources = (ROOT / "pymc_raking").rglob("*.py")
    assert [x.name for x in sources if PRIVATE.search(x.read_text())] == ["internals.py"]


class Double(Op):
    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        raise AssertionError("PyTensor no longer takes the registered Numba function")


def test_pytensor_vectorize_node():
    internals.vectorizes(Double)(lambda op, node, x: op.make_node(x))
    x = pt.dvector()
    assert isinstance(vectorize_graph(Double()(x), {x: pt.dmatrix()}).owner.op, Double)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_pytensor_numba_dispatch():
    double = internals.graph_njit(lambda x: 2 * x)
    internals.implements_in_numba(Double)(lambda op, **_: (double, None))
    x = pt.dvector()
    assert Double()(x).eval({x: [1.5]}, mode="NUMBA") == 3


@numba.njit
def invert(values):
    values[0] = 1 / values[0]


def test_numba_calling_convention_carries_results_and_exceptions():
    call = internals.call_by_symbol(invert, (numba.float64[::1],))
    caller, values = numba.njit(lambda x: call((x,))), np.array([4.0])
    caller(values)
    assert values[0] == 0.25
    with pytest.raises(ZeroDivisionError):
        caller(np.zeros(1))


def test_numba_options_of_a_bare_kernel():
    bare = numba.njit(**internals.BARE_KERNEL)(lambda x: x[0])
    assert numba.njit(lambda x: bare(x))(np.ones(1)) == 1


@pytest.mark.parametrize("check_bounds", [True, False])
def test_pymc_asks_for_its_rewrites_by_these_names(check_bounds):
    with pm.Model(check_bounds=check_bounds):
        function = pm.compile([], pt.constant(1.0) + 0, mode="FAST_COMPILE")
    asked = set(function.maker.mode.provided_optimizer.include)
    assert asked & set(internals.PYMC_COMPILES)
    assert all(name in optdb["canonicalize"] for name in internals.PYMC_COMPILES)


def test_pymc_change_dist_size_and_find_rng_nodes():
    draws = internals.resized(pm.Normal.dist(0, 1), (2, 3))
    assert draws.eval(mode="FAST_COMPILE").shape == (2, 3)
    (generator,) = internals.generators_of([draws])
    assert isinstance(generator.get_value(), np.random.Generator)


def test_pymc_keeps_names_where_the_namespace_tidies_them():
    with pm.Model() as root, internals.namespace("stayers"):
        with pm.Model() as unnamed:
            pm.HalfNormal("a")
        with pm.Model("own"):
            pm.Normal("b")
        with pm.Model("stayers"):
            pm.Normal("c")
    assert list(root.named_vars) == ["stayers::a", "stayers::own::b", "stayers::c"]
    assert list(root.initial_point()) == ["stayers::a_log__", "stayers::own::b", "stayers::c"]
    assert unnamed.name == ""


def test_pymc_takes_a_namespaces_coords_from_its_parent():
    root = pm.Model(coords={"row": [1, 2], "region": ["a"]})
    with root, internals.namespace("own"), pm.Model(coords={"row": [1, 2, 3], "region": ["a"]}):
        pm.Normal("x", dims=("row", "region"))
    assert root.coords == {"row": (1, 2), "region": ("a",), "own::row": (1, 2, 3)}
    assert root.named_vars_to_dims == {"own::x": ("own::row", "region")}


def test_pymc_uses_suggested_starts_and_still_copies_the_model():
    with pm.Model() as built:
        pm.Normal("x")
    internals.suggest_starts(built, {"x": np.array(3.0)})
    assert built.initial_point() == {"x": 3}
    assert built.copy().initial_point() == {"x": 0}


def test_pymc_data_takes_its_value_by_that_name():
    with pm.Model(), internals.data_from_tensors(lambda tensor: np.ones(2)):
        assert pm.Data("x", pt.dvector()).get_value().tolist() == [1, 1]


def test_the_stack_names_the_calling_package():
    assert internals.calling_package(0) == "tests"
    assert np.apply_along_axis(lambda _: internals.calling_package(1), 0, [0]) == "numpy"


def test_the_bytecode_shows_a_comparison_for_equality():
    functions = lambda x: x == 1, lambda x: x != 1, lambda x: x < 1, abs
    assert list(map(internals.compares_for_equality, functions)) == [True, True, False, False]


def test_pytensor_inlines_an_op_from_a_graph():
    x = pt.dscalar()
    (inner,) = internals.inner_graph(OpFromGraph([x], [pt.exp(x)])(x).owner)
    assert (inner.owner.op, inner.owner.inputs) == (pt.exp, [x])


def test_pymc_keeps_its_compiled_gradient_where_other_data_can_be_swapped_in():
    old, new = pytensor.shared(1.0), pytensor.shared(3.0)
    with pm.Model() as built:
        pm.Normal("x", old)
    with pytensor.config.change_flags(cxx=""):
        function = built.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
        other = internals.with_other_data(function, {old: new})
    assert [own(np.zeros(1), extra_vars={})[1] for own in (function, other)] == [1, 3]


def test_pytensor_scalar_ops_keep_their_names():
    assert [name for name in _WITH_NUMPY if not hasattr(pytensor.scalar, name)] == []


def test_pytensor_solves_all_rows_at_once():
    logp = pm.logp(pm.MvNormal.dist(chol=pt.tril(pt.dmatrix(shape=(2, 2)))), np.ones((5, 2)))
    assert "b_ndim=2" in pytensor.dprint(internals.solving_all_rows([logp]), file="str")
