"""One replication of a study: simulate a panel, and estimate the target by each method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.errors import RakingError, collecting_warnings
from pymc_raking.model import AttritionModel
from pymc_raking.results.comparison import summarise
from pymc_raking.simulate.process import Process

METHODS = ("plug-in", "posterior", "weights", "naive", "infeasible")


@dataclass(frozen=True)
class Replication:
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
