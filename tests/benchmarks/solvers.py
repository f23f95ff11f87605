"""The solver and its gradient against POT, ott-jax and ipfn, in float64 to the same L1 error."""

import contextlib
import io
import time
from functools import partial

import jax
import numpy as np
import ot
import pytensor
import pytensor.tensor as pt
from ipfn.ipfn import ipfn
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn

import pymc_raking as pr
from pymc_raking.common.running import map_threads, thread_count
from tests.benchmarks.timing import best_time, duration, verdict

jax.config.update("jax_enable_x64", True)
TOLERANCE = 1e-9
# Peers measure error in their own ways, so each gets the loosest setting that meets ours.
THRESHOLDS = TOLERANCE * 0.5 ** np.arange(-1, 12)


def small_tables(count=4000, size=10):
    rng = np.random.default_rng(0)
    seeds = (
        0.3 * rng.dirichlet(np.full(size**2, 5), count).reshape(count, size, size)
        + 0.7 * np.eye(size) / size
    )
    return seeds, *rng.dirichlet(np.full(size, 20), (2, count))


def gaussian_kernels(count, size, correlation):
    """Nodes to six sd; the margins' means and log sds differ from the kernel's by about 0.1."""
    rng, x = np.random.default_rng(0), np.linspace(-6, 6, size)
    kernel = np.exp(
        -(x[:, None] ** 2 - 2 * correlation * x[:, None] * x + x**2) / (2 - 2 * correlation**2)
    )
    means, log_sds = 0.1 * rng.normal(size=(2, 2, count, 1))
    margins = np.exp(-(((x - means) / np.exp(log_sds)) ** 2) / 2)
    kernel = np.maximum(kernel / kernel.sum(), 1e-300)  # POT takes its logarithm
    return np.tile(kernel, (count, 1, 1)), *(margins / margins.sum(axis=2, keepdims=True))


def margin_error(tables, a, b):
    tables = np.asarray(tables)
    return (
        np.abs(tables.sum(axis=2) - a).sum(axis=1) + np.abs(tables.sum(axis=1) - b).sum(axis=1)
    ).max()


def ours(seeds, a, b, threshold):
    return lambda: pr.solve_raking(seeds, a, b, tol=float(threshold)).joint


def pot(seeds, a, b, threshold):
    problems = list(zip(a, b, -np.log(seeds), strict=True))
    return lambda: [ot.sinkhorn(*x, reg=1.0, stopThr=threshold, numItermax=10**6) for x in problems]


def ott_table(threshold, seed, a, b, **options):
    solver = Sinkhorn(
        lse_mode=False, threshold=threshold, **({"max_iterations": 100_000} | options)
    )
    result = solver(LinearProblem(Geometry(kernel_matrix=seed, epsilon=1.0), a, b))
    u, v = result.scalings
    return u[:, None] * seed * v


def ott(seeds, a, b, threshold, vectorised):
    one = partial(ott_table, threshold, max_iterations=20_000 if len(seeds) == 1 else 2000)
    function = jax.jit(
        jax.vmap(one) if vectorised else lambda *x: jax.lax.map(lambda y: one(*y), x)
    )
    inputs = [jax.numpy.asarray(x) for x in (seeds, a, b)]
    return lambda: function(*inputs).block_until_ready()


def ipf(seeds, a, b, threshold):
    def run():
        with contextlib.redirect_stdout(io.StringIO()):
            return [
                ipfn(
                    seed.copy(), [x, y], [[0], [1]], convergence_rate=threshold, rate_tolerance=0
                ).iteration()
                for seed, x, y in zip(seeds, a, b, strict=True)
            ]

    return run


def time_to_tolerance(solver, problem):
    for threshold in THRESHOLDS:
        function, start = solver(*problem, threshold), time.perf_counter()
        tables, seconds = function(), time.perf_counter() - start
        if margin_error(tables, *problem[1:]) <= TOLERANCE:
            return seconds if seconds > 10 and solver is not ours else best_time(function)[0]
    return np.nan


def raking():
    works = {
        "4000 tables of 10 by 10": (small_tables(), 3),
        "500 kernels of 128 by 128, correlation 0.9": (gaussian_kernels(500, 128, 0.9), 15),
        "2000 by 2000, correlation 0.9": (gaussian_kernels(1, 2000, 0.9), 20),
        "256 by 256, correlation 0.99": (gaussian_kernels(1, 256, 0.99), 10),
    }
    rows = []
    for label, (problem, target) in works.items():
        peers = {
            "POT": pot,
            "ott-jax, vmap": partial(ott, vectorised=True),
            "ott-jax, lax.map": partial(ott, vectorised=False),
            "ipfn": ipf,
        }
        own = time_to_tolerance(ours, problem)
        times = {
            name: np.nan
            if name == "ipfn" and problem[0].shape[1] > 10
            else time_to_tolerance(x, problem)
            for name, x in peers.items()
        }
        shown = {name: duration(x) if np.isfinite(x) else "" for name, x in times.items()}
        rows.append(
            {
                "work": label,
                "ours": duration(own),
                **shown,
                **verdict(np.nanmin(list(times.values())) / own, target),
            }
        )
    return rows


def gradient():
    problem = [x[0] for x in gaussian_kernels(1, 1000, 0.9)]
    x = np.linspace(-6, 6, 1000)
    inputs = [pt.dmatrix(), pt.dvector(), pt.dvector()]
    value = x @ pr.rake(*inputs, tol=TOLERANCE) @ x
    alone, both = (
        pytensor.function(inputs, outputs) for outputs in (value, [value, *pt.grad(value, inputs)])
    )
    value_time, (own, result) = (
        best_time(lambda: alone(*problem))[0],
        best_time(lambda: both(*problem)),
    )

    times, arrays = [], [jax.numpy.asarray(x) for x in problem]
    for options in ({}, {"implicit_diff": None}):
        table = partial(ott_table, TOLERANCE, max_iterations=2000, **options)
        function = jax.jit(
            jax.value_and_grad(lambda *own, table=table: x @ table(*own) @ x, (0, 1, 2))
        )
        seconds, theirs = best_time(
            lambda function=function: jax.block_until_ready(function(*arrays))
        )
        if np.allclose(theirs[1][0] * problem[0], result[1] * problem[0], atol=1e-8):
            times.append(seconds)
    return [
        {
            "value and gradient": duration(own),
            "against": "our value alone",
            "its time": duration(value_time),
            **verdict(own / value_time, 3, at_most=True),
        },
        {
            "value and gradient": duration(own),
            "against": "ott-jax, the better of implicit and unrolled",
            "its time": duration(min(times)),
            **verdict(min(times) / own, 3),
        },
    ]


def bandwidth():
    problem = gaussian_kernels(1, 2000, 0.9)
    seconds, solution = best_time(lambda: pr.solve_raking(*problem, tol=TOLERANCE))
    passes = solution.iterations[0] + 2  # writing the result reads the table, and writes as much
    parts = np.ones((thread_count(), 2**27 // thread_count()))
    stream = parts.nbytes / best_time(lambda: list(map_threads(np.max, list(parts))))[0]
    return (
        f"The 2000 by 2000 case makes {passes} passes over its 32 MB table, at "
        f"{passes * problem[0].nbytes / seconds / 1e9:.1f} GB/s. A plain read of a 1 GB array runs "
        f"at {parts.nbytes / best_time(parts.max)[0] / 1e9:.1f} GB/s on one thread, and at "
        f"{stream / 1e9:.1f} on all. At that rate the passes alone would take "
        f"{duration(passes * problem[0].nbytes / stream)} of its {duration(seconds)}."
    )
