"""How the kernels are compiled and cached.

Over half of a cold compile is Numba's own Python code, which no compiler setting shortens.
"""

import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba import njit

from pymc_raking.graphs import internals

#: Numba's cache does not notice a change in a callee's file, and PyTensor's ignores an Op's source
#: altogether, so both are keyed on this.
_SOURCES = [*sorted(Path(__file__).parents[1].rglob("*.py")), Path(internals.__file__)]
VERSION = sha256(b"".join(x.read_bytes() for x in _SOURCES)).hexdigest()[:12]
COMPILING = "Compiling the raking kernels, once after installing"


def cached_njit(function: Any, **options: Any) -> Any:
    """Numba names the cache's files after the function, so the version goes into that name."""
    if not function.__qualname__.endswith(VERSION):
        function.__qualname__ += f"_{VERSION}"
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to, so every process compiles for itself
        return njit(**options)(function)


def is_compiled(function: Any) -> bool:
    """Whether this process has it, or can load it from Numba's cache."""
    if function.signatures:
        return True
    index = f"*.{function.py_func.__qualname__}-*.py{sys.version_info[0]}{sys.version_info[1]}*.nbi"
    folder = function.stats.cache_path
    return folder is not None and any(Path(folder).glob(index))


def _decorator(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        # No "nnan" or "ninf" among the flags: the kernels rely on seeing NaN and infinity.
        return cached_njit(
            function, error_model="numpy", fastmath={"reassoc", "contract"}, **options
        )

    return decorate


#: Called from Python or PyTensor; may allocate.
entry_point = _decorator(nogil=True)
#: The same, but it may not. Counting no references is quicker, to compile and to run.
bare_entry_point = _decorator(nogil=True, **internals.NO_REFERENCES)
#: Called from compiled code only, and keeps no reference counts. Pass flags as `np.True_` and
#: `np.False_`: a kernel is compiled again for each Python literal.
kernel = _decorator(**internals.BARE_KERNEL)
#: Part of a kernel. Numba optimises a callee again in every caller, so flat code compiles sooner.
inlined = _decorator(inline="always")
