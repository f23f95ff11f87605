"""Run a PyTensor graph without compiling it.

The graphs here run a few times on whole arrays, where NumPy is as fast as compiled code and saves
tens of seconds of compilation.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from threading import Lock
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_raking.common.types import Tensor
from pymc_raking.plumbing.compat import PYTENSOR_3
from pymc_raking.plumbing.internals import REJECT_BAD_PARAMETERS, inner_graph
from pymc_raking.plumbing.reuse import reused

# PyTensor's Python mode runs these one element at a time.
_WITH_NUMPY: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Second": lambda like, x: np.broadcast_to(x, np.broadcast_shapes(like.shape, x.shape)),
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


class _NumPyCall(Op):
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
    """In a batch, an inner graph would run once for each draw."""
    return inner_graph(node)


class _Interpreted:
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
    """A thread-safe function. With `logp`, invalid parameters give -inf as they do in PyMC."""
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
