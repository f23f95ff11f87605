"""What both Ops do with their symbolic inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_raking.common.arrays import Tensor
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


def is_connected(change: Tensor | None) -> bool:
    return change is not None and not isinstance(change.type, DisconnectedType)


def zero_filled(changes: Sequence[Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(changes, values, strict=True)
    return [change if is_connected(change) else pt.zeros_like(value) for change, value in pairs]


def refused_tangent(output: Tensor, reason: str) -> Tensor:
    """A forward rule must give every output a tangent. This one raises if it is used."""
    unknown = pt.full_like(output, float("nan"))  # JAX drops the check
    return CheckAndRaise(NotImplementedError, reason)(unknown, pt.lt(output.size, 0))
