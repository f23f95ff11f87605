"""Whole calls, as a user makes them."""

import json
import sys
import time
from unittest.mock import patch

import arviz as az

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from pymc_raking.graphs import evaluate
from pymc_raking.inference import plan
from tests.benchmarks.memory import TARGET, study_model
from tests.benchmarks.timing import best_time, cold, duration, import_time, verdict
from tests.densities.models import normal, normal_given_wave_1

QUIET = {"random_seed": 1, "progressbar": False}


def gss_study():
    panel = study_model()._panel
    seconds, idata = best_time(
        lambda: pr.AttritionModel(panel, density=pr.Chain()).sample(TARGET, **QUIET), seconds=25
    )
    return [
        {
            "`sample`": duration(seconds),
            "least effective draws": f"{az.ess(idata, var_names=['theta'])['theta'].min():.0f}",
            "`import pymc, arviz`": duration(import_time()),
            **verdict(seconds / import_time(), 2, at_most=True),
        }
    ]


def time_custom(sampler):
    """Seconds, and functions built, for a first call, a second, and another sample's."""
    process, found = pr.simulate.continuous(), []
    pr.AttritionModel(process.draw(2000, random_seed=0)).fit(process.target)
    density = dict.fromkeys(["wave1", "wave2"], pr.Custom(normal))
    density["stayers"] = pr.Custom(normal_given_wave_1)
    first, other = (
        pr.AttritionModel(process.draw(2000, random_seed=seed), density=density) for seed in (1, 2)
    )
    for model in (first, first, other):
        start, kept = time.perf_counter(), len(evaluate._kept)
        model.sample(process.target, sampler=sampler, **QUIET)
        found.append(f"{time.perf_counter() - start:.1f} s ({len(evaluate._kept) - kept})")
    return found


def custom():
    rows = []
    for sampler in ("auto", "nuts"):
        printed = cold("-m", __name__, sampler, kernels_cached=True)[1]
        calls = "first `sample`", "second", "next replication"
        rows.append(
            {"`sampler`": f'`"{sampler}"`', **dict(zip(calls, json.loads(printed), strict=True))}
        )
    return rows


def cross_check():
    data = pr.datasets.simulate_cognition()
    panel = pr.Panel.from_long(data, unit="id", wave="wave", variables=["numeracy"])
    target = [pr.Mean("numeracy_2 - numeracy_1"), pr.Covariance("numeracy_1", "numeracy_2")]

    def fit():
        pr.AttritionModel(panel).fit(target)

    def both():
        model = pr.AttritionModel(panel)
        pr.compare(model.fit(target), model.sample(target, **QUIET))

    rows = []
    for label, work in (("`fit`", fit), ("`fit`, `sample` and `compare`", both)):
        checked = best_time(work, seconds=5)[0]
        left_out = patch.object(
            plan, "_by_empirical_if_possible", return_value=pr.SupportError("Left out.")
        )
        with left_out, collecting_warnings():
            unchecked = best_time(work, seconds=5)[0]
        times = {"with the check": duration(checked), "without": duration(unchecked)}
        rows.append({"calls": label, **times, **verdict(checked / unchecked, 1.5, at_most=True)})
    return rows


if __name__ == "__main__":
    print(json.dumps(time_custom(sys.argv[1])))
