"""Repeat a simulation, and measure how estimates and intervals behave."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import RandomSeed
from pymc_raking.common.display import Displayed, Section
from pymc_raking.common.files import FilePath
from pymc_raking.common.running import entropy, progress, replicate
from pymc_raking.errors import (
    ConvergenceError,
    DataError,
    require_choice,
    require_count,
    require_probability,
    warn,
)
from pymc_raking.raking.arrays import aligned
from pymc_raking.reading.frames import as_names
from pymc_raking.simulate.checkpoint import Checkpoint
from pymc_raking.simulate.process import Process
from pymc_raking.simulate.replication import METHODS, Replication


class Study(Displayed):
    """What `run_study` returns.

    Attributes
    ----------
    results : DataFrame
        One row per replication, method and parameter: `estimate`, `std_error` (a posterior's mean
        and sd), `lower`, `upper`, `truth` and `warned`.
    failures : DataFrame
        The replication, method and reason of each failure.
    n, replications : int
    prob : float
        The intervals' nominal coverage.

    Examples
    --------
    >>> options = {"methods": ["plug-in"], "random_seed": 1, "progressbar": False}
    >>> study = pr.simulate.run_study(pr.simulate.discrete(), 2000, replications=3, **options)
    >>> len(study.failures)
    0
    """

    def __init__(
        self, done: Mapping[int, Any], truth: Sequence[float], n: int, prob: float
    ) -> None:
        rows, failures = [], []
        for index, results in sorted(done.items()):
            for method, result in results.items():
                if "error" in result:
                    failures.append((index, method, result["error"]))
                elif len(result["values"]) != len(truth):
                    reason = (
                        f"The target has {len(result['values'])} parameters, and truth= has "
                        f"{len(truth)}."
                    )
                    failures.append((index, method, reason))
                else:
                    pairs = zip(
                        result["values"].items(),
                        _in_order(truth, list(result["values"])),
                        strict=True,
                    )
                    rows += [
                        (index, method, name, *np.array(x, float), true, result["warned"])
                        for (name, x), true in pairs
                    ]
        columns = ["estimate", "std_error", "lower", "upper", "truth", "warned"]
        self.results = pd.DataFrame(rows, columns=["replication", "method", "parameter", *columns])
        self.failures = pd.DataFrame(failures, columns=["replication", "method", "reason"])
        self.n, self.replications, self.prob = n, len(done), prob

    def summary(self) -> pd.DataFrame:
        """Bias, sd, RMSE, mean standard error and coverage, by method and parameter.

        Each has its Monte Carlo error in a column ending in ``_mcse``. In a posterior's rows,
        `std_error` is the mean posterior sd. `failed` counts the replications left out, and
        `warned` those that raised a warning.
        """
        records = {}
        for key, own in self.results.groupby(["method", "parameter"], sort=False):
            error = own["estimate"] - own["truth"]
            covered = own["truth"].between(own["lower"], own["upper"]).astype(float)
            sd, rmse = error.std(), np.sqrt((error**2).mean())
            measures = {
                "bias": (error.mean(), error.sem()),
                "sd": (sd, ((error - error.mean()) ** 2).sem() / (2 * sd or 1)),
                "rmse": (rmse, (error**2).sem() / (2 * rmse or 1)),
                "std_error": (own["std_error"].mean(), own["std_error"].sem()),
                "coverage": (covered.mean(), covered.sem()),
            }
            records[key] = {
                name + end: x
                for name, pair in measures.items()
                for end, x in zip(("", "_mcse"), pair, strict=True)
            }
            records[key] |= {
                "failed": self.replications - len(own),
                "warned": int(own["warned"].sum()),
            }
        return pd.DataFrame(
            records.values(),
            pd.MultiIndex.from_tuples(list(records), names=["method", "parameter"]),
        )

    def _sections(self) -> list[Section]:
        title = f"{self.replications} replications at N = {self.n}, with {self.prob:.0%} intervals"
        table = self.summary()
        errors = table.filter(like="_mcse")
        note = (
            f"Monte Carlo error: at most {errors['coverage_mcse'].max():.3f} in coverage; "
            "summary() has the rest."
        )
        return [title, table.drop(columns=errors.columns), note]


def run_study(
    process: Process,
    n: int,
    *,
    replications: int = 1000,
    methods: str | Sequence[str] = ("plug-in", "posterior"),
    model_options: Mapping[str, Any] | None = None,
    sample_options: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    check: bool = False,
    checkpoint: FilePath | None = None,
    n_jobs: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Study:
    """Simulate a process many times, and estimate its target each time.

    Parameters
    ----------
    process : Process
    n : int
        People in the panel and the refreshment sample together.
    replications : int
    methods : list of str
        Any of ``"plug-in"``, ``"posterior"``, ``"weights"`` (weighted GMM), ``"naive"`` (the
        stayers as they are) and ``"infeasible"`` (the stayers over their true probabilities).
    model_options, sample_options : dict, optional
        Options of `AttritionModel` and of its `sample`, which takes 1000 draws by default here.
    prob : float
        The intervals' nominal coverage.
    check : bool
        Whether to run the diagnostics in each replication, and count their warnings.
    checkpoint : str or Path, optional
        A file that keeps each finished replication. The same call resumes from it.
    n_jobs : int, optional
        Workers for joblib, whose active back end is used. Results do not depend on it.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Study

    Examples
    --------
    >>> study = pr.simulate.run_study(
    ...     pr.simulate.continuous(), 2000, replications=20, methods=["plug-in", "naive"],
    ...     random_seed=1, progressbar=False,
    ... )
    >>> study.summary()["bias"].round(1).abs().tolist()
    [0.0, 0.1]
    """
    require_count("replications", replications)
    require_probability("prob", prob)
    if not isinstance(process, Process):
        raise DataError(f"Expected a Process, such as simulate.continuous(), not {process!r}.")
    for method in as_names(methods):
        require_choice("methods", method, METHODS)
    task = Replication(
        process, n, as_names(methods), model_options or {}, sample_options or {}, prob, check
    )
    saved = Checkpoint(checkpoint)
    seed = (
        saved.settings["random_seed"]
        if saved.settings and random_seed is None
        else entropy(random_seed)
    )
    saved.begin(_settings(task, seed))
    remaining = [index for index in range(replications) if index not in saved.done]
    with progress(
        "Replications", replications, progressbar, replications - len(remaining)
    ) as advance:
        for index, results in replicate(task, seed, remaining, n_jobs):
            saved.add(index, results)
            advance(1)
    study = Study(
        {index: saved.done[index] for index in range(replications)}, process.truth, n, prob
    )
    if len(study.failures):
        failed = study.failures["replication"].nunique()
        message = (
            f"{failed} of {replications} replications failed. The first: "
            f"{study.failures['reason'][0]}"
        )
        if study.results.empty:
            raise ConvergenceError(message)
        warn(f"{message} See study.failures.")
    return study


def _in_order(truth: Any, names: list[str]) -> Any:
    return aligned("truth", truth, pd.Index(names), "the parameters")


def _settings(task: Replication, seed: int) -> dict[str, Any]:
    """What must match for a checkpoint to be resumed. A process is known by the data it makes."""
    people = task.process._observe(task.n, np.random.default_rng(0))
    numbers = [x if x.dtype.kind == "f" else pd.factorize(x)[0] for _, x in people.items()]
    options = {"target": task.process.target, "columns": task.process.columns}
    options |= {"model_options": task.model_options, "sample_options": task.sample_options}
    return {
        "random_seed": seed,
        "n": int(task.n),
        "methods": list(task.methods),
        "prob": task.prob,
        "check": task.check,
        "process": [f"{np.nansum(x * np.cos(np.arange(task.n))):.8g}" for x in numbers],
        **{name: re.sub(r" at 0x\w+", "", repr(value)) for name, value in options.items()},
    }
