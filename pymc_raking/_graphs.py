"""Run a PyTensor graph without compiling it.

The graphs here run a few times on whole arrays, where NumPy is as fast as compiled code and saves
tens of seconds of compilation.
"""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

from pymc_raking._types import Tensor

_REPEATS = 20


def without_compiler() -> Any:
    """A context in which folding a constant does not call the C compiler."""
    return pytensor.config.change_flags(cxx="")


def interpret(inputs: Sequence[Tensor], outputs: Any, *, logp: bool = False) -> Callable[..., Any]:
    """A thread-safe function. With `logp`, invalid parameters give -inf as they do in PyMC."""
    mode = Mode(linker="py", optimizer="fast_compile")
    if logp:
        mode = mode.including("local_check_parameter_to_ninf_switch")
    with without_compiler():
        function = pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore")
    lock = Lock()

    def call(*values: Any) -> Any:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call


def repeat(
    update: Callable[[Tensor, Tensor], Tensor], start: Any, given: Tensor
) -> tuple[Tensor, Tensor]:
    """Iterate ``update(value, given)`` in a graph; returns the last value and the last change."""
    first = pytensor.tensor.constant(np.asarray(start, float))
    path = pytensor.scan(
        lambda value, fixed: update(value, fixed).reshape(first.type.shape),
        outputs_info=[first],
        non_sequences=[given],
        n_steps=_REPEATS,
        return_updates=False,
    )
    return path[-1], path[-1] - path[-2]
