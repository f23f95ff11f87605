"""Ten waves of three variables, each target in a process of its own to read its peak memory."""

from time import perf_counter

import pymc_raking as pr
from tests.benchmarks.timing import peak_memory
from tests.helpers import model
from tests.many_waves import long_panel, targets, three_variables

TARGETS = {
    "two changes, a covariance and a share": targets(10),
    "random effects, 32 parameters": pr.RandomEffects("y ~ hours + x"),
}


def run(name):
    data = long_panel(10, 10_000, 2000, refreshed=[3, 5, 7, 10], people=three_variables)
    start = perf_counter()
    own = model(data, ["y", "item", "hours"], invariant="x", weight="w")
    own.fit(TARGETS[name])
    fitted, memory = perf_counter(), peak_memory()
    own.sample(TARGETS[name], chains=1, random_seed=1, progressbar=False)
    print(fitted - start, memory, perf_counter() - fitted, peak_memory())


def ten_waves():
    from tests.benchmarks import scale  # its imports stay out of the process that is measured

    rows = []
    for name in TARGETS:
        command = "-c", f"from {__name__} import run; run({name!r})"
        fit, memory, draws, peak = map(float, scale.run(*command).split())
        unthreaded = float(scale.run(*command, OPENBLAS_NUM_THREADS="1").split()[2])
        rows.append(
            {
                "target": name,
                "`fit`, s": f"{fit:.1f}",
                "peak, GB": f"{memory / 1e9:.2f}",
                "1000 draws, s": f"{draws:.0f}",
                "with one BLAS thread, s": f"{unthreaded:.0f}",
                "peak with them, GB": f"{peak / 1e9:.2f}",
            }
        )
    return rows
