"""What both Ops do with their symbolic inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable

from pymc_raking._types import Tensor
from pymc_raking.errors import DataError
from pymc_raking.raking.arrays import as_floats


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


def zero_filled(changes: Sequence[Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    return [
        pt.zeros_like(value)
        if change is None or isinstance(change.type, DisconnectedType)
        else change
        for change, value in zip(changes, values, strict=True)
    ]


def with_one_batch_shape(inputs: Sequence[Tensor], core_ndim: Sequence[int]) -> list[Tensor]:
    """Broadcast the axes before each input's last `core_ndim`."""
    cores = list(zip(inputs, core_ndim, strict=False))
    if all(value.ndim == ndim for value, ndim in cores):
        return list(inputs)
    zeros = [pt.zeros(tuple(value.shape)[:-ndim]) for value, ndim in cores]
    batch = pt.broadcast_shape(*zeros)
    return [pt.broadcast_to(value, (*batch, *tuple(value.shape)[-ndim:])) for value, ndim in cores]
