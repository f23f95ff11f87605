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


def interpret(inputs: Sequence[Tensor], outputs: Any, *, logp: bool = False) -> Callable[..., Any]:
    """A thread-safe function. With `logp`, invalid parameters give -inf as they do in PyMC."""
    mode = Mode(linker="py", optimizer="fast_compile")
    if logp:
        mode = mode.including("local_check_parameter_to_ninf_switch")
    function = pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore")
    lock = Lock()

    def call(*values: Any) -> Any:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call
