"""How the kernels are compiled and cached."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba import njit

#: Numba's cache does not notice a change in a callee's file, and PyTensor's ignores an Op's source
#: altogether, so both are keyed on this.
VERSION = sha256(
    b"".join(x.read_bytes() for x in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def _decorator(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        function.__qualname__ += f"_{VERSION}"
        # No "nnan" or "ninf" among the flags: the kernels rely on seeing NaN and infinity.
        return njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"}, **options)(
            function
        )

    return decorate


#: Called from Python or PyTensor; may allocate.
entry_point = _decorator(nogil=True)
#: Called from compiled code only, and keeps no reference counts. Pass flags as `np.True_` and
#: `np.False_`: a kernel is compiled again for each Python literal.
kernel = _decorator(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
#: Part of a kernel. Numba optimises a callee again in every caller, so flat code compiles sooner.
inlined = _decorator(inline="always")
