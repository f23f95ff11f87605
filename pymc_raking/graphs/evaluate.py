"""Evaluate PyTensor graphs without compiling them.

The graphs here run a few times on whole arrays, where NumPy is as fast as compiled code and saves
tens of seconds. `interpret` makes such a function, and `OverDraws` runs one draw's graph on many at
once. `reused` recognises a graph that was built before by its structure, since a user's model may
hold numbers from the data.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial, reduce
from hashlib import sha256
from threading import Lock
from typing import Any, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, built_once
from pymc_raking.graphs.compat import PYTENSOR_3
from pymc_raking.graphs.internals import (
    REJECT_BAD_PARAMETERS,
    inner_graph,
    rejecting_bad_parameters,
)

Built = TypeVar("Built")
_MOST_KEPT = 128
#: A kept function keeps its constants alive, and the data of its shared inputs.
_MOST_BYTES = 2**20

_kept: dict[Hashable, Any] = {}


def shared_in(graphs: Sequence[Tensor]) -> list[Tensor]:
    return [x for x in graph_inputs(graphs) if isinstance(x, SharedVariable)]


@building_graphs()
def reused(
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    settings: Hashable,
    build: Callable[[], Built],
) -> Built:
    """What `build` gave for an equal graph under equal settings, or else what it gives now."""
    try:
        hash(key := (_fingerprint(inputs, outputs), settings))
    except TypeError:
        return build()
    _kept[key] = built = _kept.pop(key) if key in _kept else build()
    if len(_kept) > _MOST_KEPT:
        del _kept[next(iter(_kept))]
    return built


def _fingerprint(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """A key that is equal for graphs that compute the same; `TypeError` if not worth keeping."""
    labels: dict[Tensor, Hashable] = {x: (k, x.type) for k, x in enumerate(inputs)}
    size = sum(np.asarray(x.get_value(borrow=True)).nbytes for x in shared_in(inputs))
    for leaf in (x for x in graph_inputs(outputs, inputs) if x not in labels):
        if not isinstance(leaf, Constant):
            raise TypeError("The graph has state of its own.")
        if isinstance(leaf.data, np.ndarray):
            size += leaf.data.nbytes
            labels[leaf] = leaf.type, leaf.data.shape, sha256(leaf.data.tobytes()).digest()
        else:
            labels[leaf] = leaf.signature()
    if size > _MOST_BYTES:
        raise TypeError("The graph holds too much data.")
    steps: list[Hashable] = [x.type for x in inputs]
    for node in toposort(outputs, inputs):
        steps.append((node.op, *(labels[x] for x in node.inputs), *(x.type for x in node.outputs)))
        labels |= {x: (len(steps), k) for k, x in enumerate(node.outputs)}
    return tuple(steps), tuple(labels[x] for x in outputs)


# PyTensor's Python mode runs these one element at a time.
_WITH_NUMPY: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Second": lambda like, x: np.broadcast_to(x, np.broadcast_shapes(like.shape, x.shape)),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


class _NumPyCall(Op):
    """An elementwise operation as one call of NumPy's own function."""

    def __init__(self, function: Callable[..., Any], output: Any) -> None:
        self._function, self._output = function, output

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [self._output()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.array(self._function(*inputs), self._output.dtype)


@node_rewriter([Elemwise])
def _use_numpy(fgraph: Any, node: Apply) -> list[Tensor] | None:
    name = type(node.op.scalar_op).__name__
    if name not in _WITH_NUMPY or (name in ("Add", "Mul") and len(node.inputs) == 2):
        return None
    return [_NumPyCall(_WITH_NUMPY[name], node.outputs[0].type)(*node.inputs)]


@node_rewriter([OpFromGraph])
def inline(fgraph: Any, node: Apply) -> list[Tensor]:
    """Replace an Op by its inner graph, which in a batch would else run once for each draw."""
    return inner_graph(node)


class _Interpreted:
    """A graph as a function that runs its nodes one after another in Python."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Any, logp: bool) -> None:
        self._arguments, self._lock = (list(inputs), outputs, logp), Lock()
        mode = Mode(linker="py", optimizer="fast_compile").register((in2out(_use_numpy), 100))
        if PYTENSOR_3:  # it would compile an inner graph's Ops to C one by one
            mode = mode.register((in2out(inline), 40))
        if logp:
            mode = mode.including(REJECT_BAD_PARAMETERS)
        self._function = pytensor.function(
            list(inputs), outputs, mode=mode, on_unused_input="ignore"
        )

    def __call__(self, *values: Any) -> Any:
        with self._lock, np.errstate(all="ignore"):
            return self._function(*values)

    def __reduce__(self) -> tuple[Any, ...]:
        inputs, outputs, logp = self._arguments
        return partial(interpret, logp=logp), (inputs, outputs)


def interpret(inputs: Sequence[Tensor], outputs: Any, *, logp: bool = False) -> Callable[..., Any]:
    """A graph as a thread-safe function. With `logp`, invalid parameters give -inf as in PyMC."""
    several = isinstance(outputs, list | tuple)
    graphs = outputs if several else [outputs]
    return reused(inputs, graphs, (several, logp), lambda: _Interpreted(inputs, outputs, logp))


def runs_on_whole_arrays(outputs: Sequence[Tensor]) -> bool:
    """Whether a batch's graph, once interpreted, has no step that Python takes row by row."""

    def is_loop(node: Apply) -> bool:
        op = node.op
        if isinstance(op, Elemwise):
            known = type(op.scalar_op).__name__ in _WITH_NUMPY
            return not (known or getattr(op.scalar_op, "nfunc_spec", None))
        if isinstance(op, Blockwise) and op.gufunc_spec is None:
            return op.batch_ndim(node) > 1 or isinstance(op.core_op, HasInnerGraph)
        return isinstance(op, HasInnerGraph) and not isinstance(op, OpFromGraph)

    return not any(map(is_loop, toposort(outputs)))


#: Draws times rows in one call, few enough to stay in cache.
_CHUNK = 70_000


def stabilised(logps: Sequence[Tensor]) -> list[Tensor]:
    stages = (REJECT_BAD_PARAMETERS, "canonicalize", "stabilize")
    return list(rewrite_graph(clone_replace(list(logps)), include=stages))


class OverDraws:
    """A function of draws of the `varying` inputs, and then of the `fixed` inputs' values.

    Invalid parameters give -inf, as in PyMC. With `gradients` the one output is a number, and
    its gradient in each of the first so many inputs follows it.
    """

    def __init__(
        self,
        varying: Sequence[Tensor],
        fixed: Sequence[Tensor],
        outputs: Sequence[Tensor],
        *,
        gradients: int = 0,
    ) -> None:
        self._count, self._shared = len(varying), shared_in(outputs)
        swaps = {x: x.type() for x in self._shared}
        inputs, graphs = [*varying, *fixed, *swaps.values()], clone_replace(list(outputs), swaps)
        self._functions = reused(
            inputs,
            graphs,
            (_Functions, self._count, gradients),
            lambda: _Functions(inputs, self._count, graphs, gradients),
        )

    @property
    def is_quick(self) -> bool:
        """Whether it runs without a Python loop over the rows."""
        return self._functions.is_quick

    def __call__(self, *values: Array, rows: int = 1) -> list[Array]:
        """The outputs for all draws. `rows` is about the size of one draw's largest array."""
        draws, size = values[: self._count], max(1, _CHUNK // max(rows, 1))
        fixed = [*values[self._count :], *(x.get_value(borrow=True) for x in self._shared)]
        parts = [
            self._functions.run([x[start : start + size] for x in draws], fixed)
            for start in range(0, len(draws[0]), size)
        ]
        return [np.concatenate(output) for output in zip(*parts, strict=True)]


class _Functions:
    """The functions of one draw and of a batch, which serves where the two agree."""

    def __init__(
        self, inputs: Sequence[Tensor], count: int, outputs: Sequence[Tensor], gradients: int
    ) -> None:
        self._inputs, self._count, self._gradients = inputs, count, gradients
        self._outputs = list(outputs)
        if gradients:  # a sampler goes far enough for log(sigmoid(x)) to round to -inf
            self._outputs = stabilised(self._outputs)
        #: Each output has the axes of one of these, after that of the draws.
        self._like = [*outputs, *inputs[:gradients]]
        #: `None` until the batch has been compared with one draw.
        self._agrees: bool | None = None

    def _function(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
        if wanted := inputs[: self._gradients]:
            slopes = pt.grad(outputs[0].sum(), wanted, disconnected_inputs="ignore")
            outputs = [*outputs, *slopes]
        return interpret(inputs, list(outputs), logp=True)

    @built_once
    def _one(self) -> Callable[..., Any]:
        return self._function(self._inputs, self._outputs)

    @built_once
    def _batch_graph(self) -> tuple[list[Tensor], list[Tensor]] | None:
        varying = self._inputs[: self._count]
        batches = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in varying}
        with suppress(Exception):  # a user's Op can fail in any way
            flat = clone_replace(self._outputs)
            # The checks go before the batch comes, or one draw's bad parameter would fail all.
            for rewrite in (inline, rejecting_bad_parameters()):
                flat = rewrite_graph(flat, include=(), custom_rewrite=in2out(rewrite))
            return [*batches.values(), *self._inputs[self._count :]], vectorize_graph(flat, batches)
        return None

    @built_once
    def _many(self) -> Callable[..., Any] | None:
        with suppress(Exception):
            return self._function(*self._batch_graph) if self._batch_graph else None
        return None

    @built_once
    def is_quick(self) -> bool:
        graph = self._batch_graph
        return bool(graph and runs_on_whole_arrays(graph[1]) and self._many)

    def run(self, draws: Sequence[Array], fixed: Sequence[Array]) -> list[Array]:
        count = len(draws[0])
        if count > 2 and self._agrees is not False and self._many is not None:
            with suppress(Exception):  # the loop then raises whatever one draw would
                found = [
                    x if x.ndim > one.ndim else np.broadcast_to(x, (count, *x.shape))
                    for x, one in zip(self._many(*draws, *fixed), self._like, strict=True)
                ]
                if self._agrees or self._check(found, draws, fixed):
                    return found
        by_draw = [self._one(*map(np.asarray, draw), *fixed) for draw in zip(*draws, strict=True)]
        return [np.array(output) for output in zip(*by_draw, strict=True)]

    def _check(self, found: list[Array], draws: Sequence[Array], fixed: Sequence[Array]) -> bool:
        last = self._one(*(np.asarray(x[-1]) for x in draws), *fixed)
        self._agrees = all(
            x[-1].shape == y.shape and np.allclose(x[-1], y, equal_nan=True)
            for x, y in zip(found, last, strict=True)
        )
        return self._agrees
