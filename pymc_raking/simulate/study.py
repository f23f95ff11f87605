"""Simulation studies: repeat a simulation, and measure how estimates and intervals behave.

A `Replication` simulates one panel and estimates the target by each method. A `Checkpoint` keeps
the finished ones, a JSON line each, so that an interruption loses none.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import RandomSeed
from pymc_raking.common.display import Displayed, Section
from pymc_raking.common.files import FilePath, replacing, to_json
from pymc_raking.common.running import entropy, progress, replicate
from pymc_raking.errors import (
    ConvergenceError,
    DataError,
    RakingError,
    collecting_warnings,
    require_choice,
    require_count,
    require_probability,
    warn,
)
from pymc_raking.files.frames import as_names
from pymc_raking.model import AttritionModel
from pymc_raking.raking.arrays import aligned
from pymc_raking.results.comparison import summarise
from pymc_raking.simulate.process import Process

FORMAT, FORMAT_VERSION = "pymc_raking study", 1


class Checkpoint:
    """A study's finished replications, in a file or else in memory only."""

    def __init__(self, path: FilePath | None) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self.settings: dict[str, Any] | None = None
        self.done: dict[int, Any] = {}
        self._whole_bytes = 0
        if self._path is not None and self._path.is_file() and self._path.stat().st_size:
            self._read(self._path)

    def _read(self, path: Path) -> None:
        whole = path.read_bytes().rpartition(b"\n")[0]  # the last line may have been cut short
        self._whole_bytes = len(whole) + 1
        try:
            header, *lines = map(json.loads, whole.splitlines())
            if header["format"] != FORMAT:
                raise ValueError
            newer = header["format_version"] > FORMAT_VERSION
            if not newer:
                self.settings = header["settings"]
                self.done = {x["index"]: x["results"] for x in lines}
        except (ValueError, KeyError, TypeError):
            raise DataError(
                f"{path} is damaged, or no study's checkpoint. Choose another path."
            ) from None
        if newer:
            raise DataError(f"{path} was written by a newer release. Upgrade pymc_raking.")

    def begin(self, settings: dict[str, Any]) -> None:
        """Start the file, or make sure that it belongs to this study."""
        if self._path is None:
            return
        if self.settings is None:
            header = {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": settings}
            with replacing(self._path) as scratch:
                scratch.write_text(to_json(header) + "\n")
            return
        changed = [key for key, value in self.settings.items() if value != settings.get(key)]
        if changed:
            raise DataError(
                f"{self._path} belongs to a study with another {', '.join(changed)}. "
                "Restore the settings, or choose another path."
            )
        with self._path.open("rb+") as file:
            file.truncate(self._whole_bytes)

    def add(self, index: int, results: Any) -> None:
        self.done[index] = results
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(to_json({"index": index, "results": results}) + "\n")


METHODS = ("plug-in", "posterior", "weights", "naive", "infeasible")


@dataclass(frozen=True)
class Replication:
    """One replication of a study, as a function of its random stream."""

    process: Process
    n: int
    methods: Sequence[str]
    model_options: Mapping[str, Any]
    sample_options: Mapping[str, Any]
    prob: float
    check: bool

    def __call__(self, rng: np.random.Generator) -> dict[str, Any]:
        """By method: each parameter's estimate, spread and interval, or the reason for failure."""
        people = self.process._observe(self.n, rng)
        results = {}
        for method in self.methods:
            with collecting_warnings() as warnings:
                try:
                    table = summarise(self._estimate(method, people, rng), self.prob)[1]
                    results[method] = {"values": table.T.to_dict("list"), "warned": bool(warnings)}
                except RakingError as error:
                    results[method] = {"error": f"{type(error).__name__}: {error}"}
        return results

    def _estimate(self, method: str, people: pd.DataFrame, rng: np.random.Generator) -> Any:
        options, target = dict(self.model_options), self.process.target
        if method in ("naive", "infeasible"):
            options["assumption"] = "mcar"
        model = AttritionModel(
            self.process._panel(people, true_weights=method == "infeasible"), **options
        )
        if method == "posterior":
            settings: dict[str, Any] = {
                "draws": 500,
                "chains": 2,
                "progressbar": False,
                "check": self.check,
            }
            return model.sample(target, random_seed=rng, **(settings | dict(self.sample_options)))
        return model.fit(
            target, method="integrate" if method == "plug-in" else "weights", check=self.check
        )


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
        for key, runs in self.results.groupby(["method", "parameter"], sort=False):
            error = runs["estimate"] - runs["truth"]
            covered = runs["truth"].between(runs["lower"], runs["upper"]).astype(float)
            sd, rmse = error.std(), np.sqrt((error**2).mean())
            measures = {
                "bias": (error.mean(), error.sem()),
                "sd": (sd, ((error - error.mean()) ** 2).sem() / (2 * sd or 1)),
                "rmse": (rmse, (error**2).sem() / (2 * rmse or 1)),
                "std_error": (runs["std_error"].mean(), runs["std_error"].sem()),
                "coverage": (covered.mean(), covered.sem()),
            }
            records[key] = {
                name + end: x
                for name, pair in measures.items()
                for end, x in zip(("", "_mcse"), pair, strict=True)
            }
            records[key] |= {
                "failed": self.replications - len(runs),
                "warned": int(runs["warned"].sum()),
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
