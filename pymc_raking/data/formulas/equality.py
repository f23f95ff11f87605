"""Notice ``==`` in a user's PyTensor code, where it compares objects and is simply `False`."""

import dis
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Tensor
from pymc_raking.errors import DataError, collecting_warnings

_LIBRARIES = ("numpy", "scipy", "pandas", "pytensor", "pymc")
#: Makes a stand-in for a tensor from some values.
StandIn = Callable[[Any], Any]


def refuse_python_equality(function: Any, run: Callable[[StandIn], Any]) -> None:
    """`run` calls the user's function on arrays that tell when it compares them."""
    compared = []

    class Telling(np.ndarray[Any, Any]):
        def __eq__(self, other: Any) -> Any:
            return self._equals(other)

        def _equals(self, other: Any) -> Any:
            caller = sys._getframe(2).f_globals.get("__name__", "")
            compared.append(caller.partition(".")[0] not in _LIBRARIES)
            return np.asarray(self) == other

        def __ne__(self, other: Any) -> Any:
            return ~self._equals(other)

    # Code that is right for tensors need not run on arrays.
    with suppress(Exception), collecting_warnings(), np.errstate(all="ignore"):
        run(lambda values: np.array(values).view(Telling))
    if any(compared):
        raise _refusal(function)


def refuse_lost_inputs(function: Any, inputs: Iterable[Tensor], outputs: Sequence[Tensor]) -> None:
    """The arrays miss ``pt.abs(x) == 1``, which shows by an input that the outputs have lost."""
    from pytensor.graph.traversal import ancestors

    steps = dis.get_instructions(function) if hasattr(function, "__code__") else ()
    compares = any(x.opname == "COMPARE_OP" and x.argval in ("==", "!=") for x in steps)
    if compares and set(inputs) - set(ancestors(outputs)):
        raise _refusal(function)


def _refusal(function: Any) -> DataError:
    return DataError(
        f"{getattr(function, '__name__', 'Your function')} uses ==, != or 'in' on the data. On "
        "PyTensor's tensors those are one True or False for everyone. Write pt.eq(a, b) or "
        "pt.neq(a, b); a label goes by its position in panel.levels."
    )
