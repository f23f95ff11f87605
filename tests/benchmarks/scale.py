"""Whole processes: start-up time, and how time and memory grow."""

import os
import platform
import subprocess
import sys
import tempfile
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import numpy as np

import pymc_raking as pr
from tests.benchmarks.posterior import study_draws
from tests.benchmarks.timing import best_time, duration, import_time, verdict


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next(
        (x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine()
    )
    names = "pymc", "numba", "numpy", "POT", "ott-jax", "jax", "ipfn", "rimpy", "leafblower"
    packages = ", ".join(f"{x} {version(x)}" for x in names)
    return f"{processor}, {os.cpu_count()} cores. Python {platform.python_version()}, {packages}."


def run(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def startup():
    seconds = best_time(lambda: run("-m", "pymc_raking.demo"), seconds=10)[0]
    times = {"demo, warm": duration(seconds), "`import pymc, arviz`": duration(import_time())}
    return [times | verdict(seconds / import_time(), 2, at_most=True)]


def memory():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        study_draws().to_netcdf(path := f"{folder}/draws.nc")
        for copies in (1, 10):
            code = f"from tests.benchmarks.memory import push; push({path!r}, {copies})"
            peak, draws = (int(x) / 1e6 for x in run("-c", code).split())
            base = rows[0]["apart from them, MB"] if rows else peak - draws
            rows.append(
                {
                    "draws": 4000 * copies,
                    "peak memory, MB": round(peak),
                    "the draws, MB": round(draws),
                    "apart from them, MB": round(peak - draws),
                    **verdict((peak - draws) / base, 1.5, at_most=True),
                }
            )
    return rows


def controls():
    rows = []
    for label, case, limit in (("default", "default", 1000), ("`Chain()`", "chain", 2000)):
        small, large = (
            np.array(run("-m", "tests.benchmarks.controls", case, size).split(), float)
            for size in ("5000", "50000")
        )
        growth = ", ".join(f"{ratio:.1f}" for ratio in large / small)
        rows.append(
            {
                "density": label,
                "time": duration(small[0]),
                "peak memory, MB": f"{small[1] / 1e6:.0f}",
                "target": f"under {limit}",
                "growth of each at ten times the people (target: at most 12)": growth,
            }
        )
    return rows


def respondents():
    rows = []
    for process, label in (
        (pr.simulate.discrete(10), "discrete"),
        (pr.simulate.clustered(), "continuous, with a design"),
    ):
        previous = None
        for n in (10_000, 100_000, 1_000_000):
            people = process._observe(n, np.random.default_rng(0))

            def analyse(process=process, people=people):
                model = pr.AttritionModel(process._panel(people))
                return model.fit(process.target), model.sample(process.target, progressbar=False)

            seconds = best_time(analyse)[0]
            tracemalloc.start()
            analyse()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            growth = f"{seconds / previous[0]:.1f}, {peak / previous[1]:.1f}" if previous else ""
            rows.append(
                {
                    "data": label,
                    "respondents": f"{n:,}",
                    "time": duration(seconds),
                    "memory, MB": f"{peak / 1e6:.0f}",
                    "growth of each (target: at most 12)": growth,
                }
            )
            previous = seconds, peak
    return rows
