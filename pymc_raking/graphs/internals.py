"""Every private name of PyTensor, Numba, PyMC or bambi that we use, and every interpreter trick.

`tests/test_internals.py` tries each one, and keeps them out of other modules. Each trick says why
there is no plain way. Imports wait until a function is called, so raking arrays needs no PyTensor.
"""

import dis
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache, partial
from importlib import import_module
from typing import Any

from pymc_raking.common.arrays import Array, Tensor

#: Numba's options for a function that counts no references, and one that only compiled code calls.
NO_REFERENCES = {"_nrt": False, "no_cfunc_wrapper": True}
BARE_KERNEL = {**NO_REFERENCES, "no_cpython_wrapper": True}
#: The rewrite that turns PyMC's parameter checks into a log density of minus infinity.
REJECT_BAD_PARAMETERS = "local_check_parameter_to_ninf_switch"
#: PyMC asks for one of these rewrites whenever it compiles.
PYMC_COMPILES = (REJECT_BAD_PARAMETERS, "local_remove_check_parameter")


def vectorizes(op_type: type) -> Callable[[Any], Any]:
    """A decorator that registers ``(op, node, *batched_inputs) -> node`` for `vectorize_graph`."""
    from pytensor.graph.replace import _vectorize_node

    return _vectorize_node.register(op_type)


def implements_in_numba(op_type: type) -> Callable[[Any], Any]:
    """A decorator that registers ``(op, node) -> (function, cache key)`` for the Numba back end."""
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    return register_funcify_and_cache_key(op_type)


def graph_njit(function: Any) -> Any:
    """Compile a function as PyTensor does the nodes of a graph."""
    from pytensor.link.numba.dispatch.basic import numba_njit

    return numba_njit(function)


def rejecting_bad_parameters() -> Any:
    """The rewrite that `REJECT_BAD_PARAMETERS` names."""
    return getattr(import_module("pymc.logprob.utils"), REJECT_BAD_PARAMETERS)


def solving_all_rows(graphs: Sequence[Tensor]) -> list[Tensor]:
    """The graphs rewritten so that a multivariate normal solves for all rows at once."""
    from pytensor.compile.mode import optdb
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.graph.rewriting.utils import rewrite_graph

    rewrite = optdb["specialize"]["batched_vector_b_solve_to_matrix_b_solve"]
    return list(rewrite_graph(graphs, include=(), custom_rewrite=in2out(rewrite)))


def inner_graph(node: Any) -> list[Tensor]:
    """The outputs of an `OpFromGraph` as a plain graph of its inputs."""
    try:
        from pytensor.compile.rewriting import inline_ofg_node
    except ImportError:  # PyTensor 2
        from pytensor.tensor.rewriting.ofg import inline_ofg_node

    return inline_ofg_node(node)


def resized(variable: Tensor, size: Any) -> Tensor:
    """A random variable's distribution at another size."""
    from pymc.distributions.shape_utils import change_dist_size

    return change_dist_size(variable, size)


def generators_of(draws: Sequence[Tensor]) -> list[Any]:
    """The shared random generators that some graphs use."""
    from pymc.pytensorf import find_rng_nodes

    return find_rng_nodes(draws)


def as_bambi_reports(model: Any, idata: Any) -> Any:
    """Draws of a bambi model's PyMC variables, with its intercept no longer centred."""
    return model.backend._clean_results(idata, omit_offsets=True, include_response_params=False)


class _Starts(dict[Tensor, Any]):
    """A model's starting values with ours hidden, since PyMC will not copy a model that has any."""

    def __init__(self, given: Mapping[Tensor, Any], suggested: Mapping[Tensor, Any]) -> None:
        super().__init__({**given, **suggested})
        self._suggested = suggested

    def values(self) -> Any:
        return [None if x is self._suggested.get(rv) else x for rv, x in self.items()]


def with_other_data(function: Any, swaps: Mapping[Tensor, Tensor]) -> Any:
    """PyMC's compiled log density and gradient, reading other shared variables."""
    compiled, other = function._pytensor_function, copy(function)
    used = {old: swaps[old] for old in compiled.get_shared() if old in swaps}
    other._pytensor_function = compiled.copy(swap=used)
    return other


def suggest_starts(model: Any, starts: Mapping[str, Array]) -> None:
    """Set starts as `set_initval` does, but let `pm.do`, `pm.observe` and `copy` drop them."""
    given = {model[name]: value for name, value in starts.items()}
    model.rvs_to_initial_values = _Starts(model.rvs_to_initial_values, given)


@contextmanager
def data_from_tensors(evaluate: Callable[[Tensor], Array]) -> Iterator[None]:
    """In this thread alone, hand `pm.Data` the value of any tensor that it is given.

    A `Custom` model may write ``pm.Data("age", (data["age"] - 40) / 10)``, and PyMC refuses a
    tensor there. The refusal comes inside the user's function, before there is a model to operate
    on. PyMC has no hook for it, and replacing `pm.Data` would reach every other thread and miss
    ``from pymc import Data``. So a profile function changes the argument on entry.
    """
    import pymc as pm
    from pytensor.graph.basic import Variable

    def on_entry(frame: Any, event: str, _: Any) -> None:
        if frame.f_code is pm.Data.__code__ and event == "call":
            arguments = frame.f_locals
            if isinstance(arguments["value"], Variable):
                arguments["value"] = evaluate(arguments["value"])

    profiler: Any = sys.getprofile()
    sys.setprofile(on_entry)
    try:
        yield
    finally:
        sys.setprofile(profiler if callable(profiler) else None)
        if hasattr(profiler, "enable"):  # cProfile
            profiler.enable()


def calling_package(depth: int) -> str:
    """The top-level package of the code that is so many calls above the caller.

    An array's ``==`` is called alike by a user's line and by NumPy's own functions. Only the first
    is a mistake, and only the stack tells them apart.
    """
    return sys._getframe(depth + 1).f_globals.get("__name__", "").partition(".")[0]


def compares_for_equality(function: Any) -> bool:
    """Whether a function's own code has ``==`` or ``!=``.

    Tensors must compare by identity, so they cannot report it. The bytecode is read because a
    function typed at a prompt has no source, and missing the comparison would give a wrong number.
    """
    if not hasattr(function, "__code__"):
        return False
    instructions = dis.get_instructions(function)
    return any(x.opname == "COMPARE_OP" and x.argval in ("==", "!=") for x in instructions)


@cache
def model_with_gradient_from() -> Any:
    """A kind of PyMC model, for which `pm.sample` gets its compiled gradient from a function."""
    import pymc as pm

    class Model(pm.Model):
        def __init__(self, gradient: Callable[..., Any], **options: Any) -> None:
            super().__init__(**options)
            self._gradient = gradient

        def logp_dlogp_function(self, *variables: Any, **options: Any) -> Any:
            return self._gradient(self, *variables, **options)

    return Model


@contextmanager
def namespace(name: str) -> Iterator[Any]:
    """A model that lends its name to the variables of the models inside it.

    PyMC calls those of an unnamed model ``name::::x``, so they are renamed at the end. It lends its
    name to their dims too, where the model around it has other dims of the same names.
    """
    import pymc as pm

    with pm.Model(name=name) as inside:
        root, earlier = inside.root, set(inside.root.named_vars)
        inside._coords, inside._dim_lengths = {}, {}
        yield inside
    tidy = partial(re.sub, "^{0}::({0})?::".format(re.escape(name)), f"{name}::")
    for old in [x for x in root.named_vars if x not in earlier]:
        variable = root.named_vars[tidy(old)] = root.named_vars.pop(old)
        for named in (variable, root.rvs_to_values.get(variable, variable)):
            named.name = named.name and tidy(named.name)
        if old in root.named_vars_to_dims:
            root.named_vars_to_dims[tidy(old)] = root.named_vars_to_dims.pop(old)
    renamed = {}
    for dim, labels in inside.coords.items():
        clashes = dim in root.coords and (labels is None or labels != root.coords[dim])
        renamed[dim] = f"{name}::{dim}" if clashes else dim
        inside.dim_lengths[dim].name = f"{name}::{dim}"
        root.coords.setdefault(renamed[dim], labels)
        root.dim_lengths.setdefault(renamed[dim], inside.dim_lengths[dim])
    for variable in set(root.named_vars_to_dims) - earlier:
        dims = root.named_vars_to_dims[variable]
        root.named_vars_to_dims[variable] = tuple(renamed.get(dim, dim) for dim in dims)


class _Linked:
    """A compiled kernel under a symbol of its own.

    LLVM aborts the process on an unknown symbol, so unpickling makes it known again.
    """

    def __init__(self, module: str, name: str, signature: tuple[Any, ...]) -> None:
        from llvmlite import binding
        from numba import types

        self._arguments = module, name, signature
        compiled = getattr(import_module(module), name).get_compile_result(types.void(*signature))
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self.symbol = ".".join([module, name, *map(str, signature)])
        self.return_type = compiled.signature.return_type
        binding.add_symbol(self.symbol, address)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Linked, self._arguments


def call_by_symbol(kernel: Any, signature: tuple[Any, ...]) -> Any:
    """A function for compiled code, which calls `kernel` with the arguments in a tuple.

    An ordinary call would copy the kernel into each of PyTensor's wrappers and optimise it again,
    which takes most of a minute. Numba's own calling convention carries exceptions back.
    """
    from numba import types
    from numba.core import cgutils
    from numba.extending import intrinsic

    linked = _Linked(kernel.__module__, kernel.__name__, signature)

    def generate(context: Any, builder: Any, call_signature: Any, values: Any) -> None:
        given = zip(
            cgutils.unpack_tuple(builder, values[0]), call_signature.args[0], signature, strict=True
        )
        arguments = [context.cast(builder, *argument) for argument in given]
        convention = context.call_conv
        prototype = convention.get_function_type(linked.return_type, signature)
        function = cgutils.get_or_insert_function(builder.module, prototype, linked.symbol)
        status, _ = convention.call_function(
            builder, function, linked.return_type, signature, arguments
        )
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return call
