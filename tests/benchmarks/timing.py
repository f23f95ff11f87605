import os
import re
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path


def best_time(function, seconds=2.0, most=30):
    """The least time of several runs, after one that compiles and warms up; and the result."""
    result, times = function(), []
    while len(times) < 2 or (sum(times) < seconds and len(times) < most):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times), result


@cache
def import_time():
    """The yardstick for whole calls, since it grows with a machine's slowness as they do."""
    command = [sys.executable, "-c", "import pymc, arviz"]
    return best_time(lambda: subprocess.run(command, check=True), seconds=15)[0]


def cold(*arguments, kernels_cached=False):
    """The seconds that a new process with empty caches takes, and what it prints."""
    with tempfile.TemporaryDirectory() as cache:
        empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "MPLBACKEND": "Agg"}
        empty |= {} if kernels_cached else {"NUMBA_CACHE_DIR": cache}
        command, start = [sys.executable, "-W", "ignore", *arguments], time.perf_counter()
        printed = subprocess.check_output(command, env=os.environ | empty)
        return time.perf_counter() - start, printed


def peak_memory():
    """This process's resident bytes. Unlike getrusage's peak, it does not inherit the parent's."""
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def verdict(ratio, target, at_most=False):
    met = ratio <= target if at_most else ratio >= target
    return {
        "ratio": f"{ratio:.1f}",
        "target": f"{'at most' if at_most else 'at least'} {target}",
        "met": "yes" if met else "no",
    }
