"""What both Ops do with their symbolic inputs, which is mainly to give them one batch shape.

PyTensor broadcasts only a length that is known to be one when the graph is built, and its back ends
differ in what they make of any other. `ResizeBatch` does the rest when the graph runs.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError
from pymc_raking.graphs.internals import vectorizes
from pymc_raking.graphs.ops import NumbaFunction, PortableOp
from pymc_raking.raking.arrays import as_floats
from pymc_raking.raking.batches import require_broadcast


def as_tensor(name: str, value: Any) -> Tensor:
    if not _is_symbolic(value):
        return pt.constant(np.array(as_floats(name, value), order="C"))
    if isinstance(value, list | tuple):
        return pt.stack([as_tensor(name, item) for item in value])
    if value.dtype.startswith("complex"):
        raise DataError(f"{name} must hold real numbers, not {value.dtype}.")
    return value.astype("float64")


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return isinstance(value, Variable)


def is_connected(change: Tensor | None) -> bool:
    return change is not None and not isinstance(change.type, DisconnectedType)


def zero_filled(changes: Sequence[Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(changes, values, strict=True)
    return [change if is_connected(change) else pt.zeros_like(value) for change, value in pairs]


def refused_tangent(output: Tensor, reason: str) -> Tensor:
    """A tangent that raises if it is used, since a forward rule must give every output one."""
    unknown = pt.full_like(output, float("nan"))  # JAX drops the check
    return CheckAndRaise(NotImplementedError, reason)(unknown, pt.lt(output.size, 0))


class ResizeBatch(PortableOp):
    """Broadcasts a value's first `axes` axes against another's or, if `summed`, undoes that."""

    __props__ = ("axes", "summed")

    def __init__(self, axes: int, summed: bool = False) -> None:
        self.axes, self.summed = axes, summed

    def in_numba(self, node: Apply) -> NumbaFunction:
        from pymc_raking.raking.numba_backend import resize_in_numba

        return resize_in_numba(self)

    def in_jax(self) -> Callable[..., Any]:
        import jax.numpy as jnp

        return partial(self.resize, jnp)

    def make_node(self, value: Tensor, like: Tensor) -> Apply:
        batch = like.type.shape[: self.axes]
        if not self.summed:
            batch = [_broadcast_length(x) for x in zip(batch, value.type.shape, strict=False)]
        shape = (*batch, *value.type.shape[self.axes :])
        return Apply(
            self, [value.astype("float64"), like], [pt.tensor(dtype="float64", shape=shape)]
        )

    def resize(self, xp: Any, value: Any, like: Any) -> Any:
        """The value broadcast or summed to the batch shape of `like`. `xp` is NumPy or JAX."""
        lengths, other = value.shape[: self.axes], like.shape[: self.axes]
        require_broadcast("the arguments", [lengths, other])
        value = xp.broadcast_to(
            value, np.broadcast_shapes(lengths, other) + value.shape[self.axes :]
        )
        summed = tuple(k for k, length in enumerate(other) if self.summed and length == 1)
        return value.sum(axis=summed, keepdims=True)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        outputs[0][0] = self.resize(np, *inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        transpose = ResizeBatch(self.axes, not self.summed)
        return [transpose(cotangents[0], inputs[0]), DisconnectedType()()]

    def pushforward(self, inputs: Any, outputs: Any, tangents: Any) -> list[Tensor]:
        return [self(zero_filled(tangents, inputs)[0], inputs[1])]


def _broadcast_length(lengths: Sequence[int | None]) -> int | None:
    known = [length for length in lengths if length not in (None, 1)]
    return known[0] if known else None if None in lengths else 1


def _padded(inputs: Sequence[Tensor], core_ndim: Sequence[int]) -> tuple[list[Tensor], int]:
    batch_axes = [value.ndim - ndim for value, ndim in zip(inputs, core_ndim, strict=False)]
    axes = max(batch_axes)
    padded = [
        pt.shape_padleft(x, axes - k) if k < axes else x
        for x, k in zip(inputs, batch_axes, strict=True)
    ]
    return padded, axes


def _with_known_ones_broadcast(padded: Sequence[Tensor], axes: int) -> list[Tensor]:
    broadcast = []
    for value in padded:
        shape = list(value.shape)
        for k in range(axes):
            longer = [other for other in padded if other.type.shape[k] != 1]
            if value.type.shape[k] == 1 and longer:
                shape[k] = longer[0].type.shape[k] or longer[0].shape[k]
                value = pt.broadcast_to(value, shape)
        broadcast.append(value)
    return broadcast


def with_one_batch_shape(inputs: Sequence[Tensor], core_ndim: Sequence[int]) -> list[Tensor]:
    """Broadcast the axes before each input's last `core_ndim`."""
    padded, axes = _padded(inputs, core_ndim)
    by_axis = zip(*(value.type.shape[:axes] for value in padded), strict=True)
    if not any(None in lengths and len(lengths) - lengths.count(1) > 1 for lengths in by_axis):
        return _with_known_ones_broadcast(padded, axes)
    resize = ResizeBatch(axes)
    first = reduce(resize, padded)
    return [first, *(resize(value, first) for value in padded[1:])]


def vectorize_node(op: Any, node: Apply, *inputs: Tensor) -> Apply:
    """Vectorise an Op that takes any batch. As in `Blockwise`, new axes follow PyTensor's rule."""
    padded, axes = _padded(inputs, [value.ndim for value in node.inputs])
    if isinstance(op, ResizeBatch):
        op = ResizeBatch(axes + op.axes, op.summed)
    return op.make_node(*_with_known_ones_broadcast(padded, axes))


vectorizes(ResizeBatch)(vectorize_node)
