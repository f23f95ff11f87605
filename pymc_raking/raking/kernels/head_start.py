"""Nearly rake one large table on all cores, so that the solver has only to check and write it.

Plain steps are combined by Anderson's method. Nothing depends on its success: where it stalls,
the solver goes on from the best start so far.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.raking.kernels.jit import bare_entry_point
from pymc_raking.raking.kernels.tables import sweep
from pymc_raking.running.threads import thread_count

#: Below this many cells a pass is too short to share out.
LARGE = 1_000_000
#: Fixed, so that sums have one order whatever the number of threads.
_PARTS = 4
_MOST_PASSES, _MEMORY, _PATIENCE = 60, 15, 4
_LARGEST_LOG = 200


@bare_entry_point
def _sweep(table: Array, v: Array, a: Array, s: Array, col: Array) -> None:
    sweep(table, v, a, np.True_, s, col)


def head_start(
    seed: Array, margin1: Array, margin2: Array, tol: float, max_passes: int
) -> tuple[Array, int]:
    """Scalings of the columns, and the passes spent on them."""
    parts = [slice(*x) for x in pairwise(np.linspace(0, len(seed), _PARTS + 1).astype(int))]
    row_sums, columns = np.empty(len(seed)), np.empty((_PARTS, len(margin2)))
    best, logs = np.ones(len(margin2)), np.zeros(len(margin2))
    steps, gaps, errors = list[Array](), list[Array](), [np.inf]
    threads = min(thread_count(), _PARTS)

    def sweep_share(v: Array, thread: int) -> None:
        for rows, out in zip(parts[thread::threads], columns[thread::threads], strict=True):
            _sweep(seed[rows], v, a[rows], row_sums[rows], out)

    with ThreadPoolExecutor(threads) as pool, np.errstate(all="ignore"):
        a, b = margin1 / margin1.sum(), margin2 / margin2.sum()
        for _ in range(min(max_passes, _MOST_PASSES)):
            v = np.exp(logs)
            others = [pool.submit(sweep_share, v, thread) for thread in range(1, threads)]
            sweep_share(v, 0)
            for other in others:
                other.result()
            reached = v * columns.sum(axis=0)
            error, gap = np.abs(reached - b).sum(), np.log(np.where(b > 0, b / reached, 1))
            best = v if error < min(errors) else best
            errors.append(error)
            stalled = np.argmin(errors) < len(errors) - _PATIENCE
            if error <= tol / 2 or stalled or not np.isfinite(gap * np.sqrt(b) + error).all():
                break
            steps, gaps = [*steps[-_MEMORY:], logs + gap], [*gaps[-_MEMORY:], gap * np.sqrt(b)]
            logs = np.clip(_combined(np.array(steps), np.array(gaps)), -_LARGEST_LOG, _LARGEST_LOG)
    return best, len(errors) - 1


def _combined(steps: Array, gaps: Array) -> Array:
    """The mean of the steps, under the weights that make the same mean of their gaps least."""
    changes = np.diff(gaps, axis=0)
    scale = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
    changes /= scale[:, None]
    weights = np.linalg.lstsq(changes @ changes.T, changes @ gaps[-1], rcond=1e-12)[0] / scale
    return steps[-1] - weights @ np.diff(steps, axis=0)
