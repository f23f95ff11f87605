"""`Empirical` against R survey's `calibrate`, and against Newton's method one draw at a time."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_raking as pr
from pymc_raking.correction.empirical_posterior import SEED, row_multipliers
from pymc_raking.survey.bayesian_bootstrap import Multipliers
from tests.benchmarks.timing import best_time, duration, peak_memory, verdict
from tests.helpers import draws_of

TARGET = pr.Covariance("y0_1", "y0_2")
DRAWS, LOOPED = 4000, 200
#: Reads terms, outcomes, weights and targets; prints the seconds of all calls, and each estimate.
SURVEY = """
suppressMessages(library(survey))
given <- commandArgs(TRUE); n <- as.integer(given[2]); p <- as.integer(given[3])
file <- file(given[1], "rb"); take <- function(size) readBin(file, "double", size)
data <- as.data.frame(matrix(take(n * p), n)); formula <- reformulate(names(data))
answers <- matrix(take(2 * n), n); seconds <- 0; found <- c()
while (length(weights <- take(n))) {
  totals <- n * c(1, take(p))
  design <- svydesign(~1, weights = n * weights / sum(weights), data = data)
  seconds <- seconds + system.time(gcFirst = FALSE,
    raked <- suppressMessages(calibrate(design, formula, totals, calfun = "raking"))
  )[["elapsed"]]
  found <- c(found, cov.wt(answers, weights(raked), method = "ML")$cov[1, 2])
}
cat(format(c(seconds, found), digits = 15))
"""


def model_of(panel_size, fresh_size, terms):
    """Half of the terms are answers in wave 1, and half in wave 2. About 70% stay."""
    rng, names = np.random.default_rng(0), [f"y{k}" for k in range(terms // 2)]
    first = rng.normal(size=(len(names), panel_size + fresh_size))
    second = 0.5 * first + rng.normal(size=first.shape)
    fresh = np.arange(first.shape[1]) >= panel_size
    stays = rng.random(len(fresh)) < 0.7 * np.exp(0.1 * first[0] - 0.1 * second[0])
    data = pd.DataFrame(np.hstack([first[:, ~fresh], second[:, fresh | stays]]).T, columns=names)
    data["id"] = np.r_[np.flatnonzero(~fresh), np.flatnonzero(fresh | stays)]
    data["wave"] = np.where(data.index < panel_size, 1, 2)
    del first, second
    panel = pr.Panel.from_long(data, unit="id", wave="wave", variables=names)
    return lambda: pr.AttritionModel(panel, density=pr.Empirical(" + ".join(names)))


def calibrations(model, seeds=None):
    """What a peer is handed: the stayers' terms and answers, then weights and targets by draw."""
    correction = model._correction
    step, sample = correction.chain.steps[-1], correction.survey
    multipliers = np.ones((1, len(sample)))
    if seeds is not None:
        multipliers = row_multipliers(Multipliers(sample), {SEED: seeds})
    weights = sample.redrawn(multipliers)
    shares = {
        x: weights[x.source] / weights[x.source].sum(1)[:, None] for x in correction.chain.steps
    }
    answers = np.array([sample.stayers.values[x] for x in ("y0_1", "y0_2")])
    return step.terms, answers, shares[step], step._target(shares, None, shares[step])


def in_r(terms, answers, weights, targets):
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "numbers"), Path(folder, "calibrate.R")
        script.write_text(SURVEY)
        with path.open("wb") as file:
            for block in (terms.T, answers, np.hstack([weights, targets])):
                file.write(np.ascontiguousarray(block))
        printed = subprocess.check_output(["Rscript", script, path, *map(str, terms.shape)])
    seconds, *theta = map(float, printed.split())
    return seconds, theta


def in_numpy(terms, answers, weights, targets):
    start, theta = time.perf_counter(), []
    for own, target in zip(weights, targets, strict=True):
        gaps, coefficients = terms - target, np.zeros(len(target))
        while np.abs(gradient := (masses := own * np.exp(gaps @ coefficients)) @ gaps).max() > 1e-7:
            coefficients -= np.linalg.solve((gaps.T * masses) @ gaps, gradient)
        theta.append(np.cov(answers, aweights=masses, ddof=0)[0, 1])
    return time.perf_counter() - start, theta


def million():
    """In a process of its own, whose peak includes building the panel."""
    model_of(600, 400, 4)().fit(TARGET)  # loads the modules, as R has before it is timed
    new_model = model_of(600_000, 400_000, 60)
    found = {}
    for check in (False, True):
        times = []
        for _ in range(3):  # not `best_time`, whose kept result would add to the peak
            model, fit, start = new_model(), None, time.perf_counter()
            fit = model.fit(TARGET, check=check)
            times.append(time.perf_counter() - start)
        found[f"`check={check}`"] = min(times), peak_memory()
    seconds, theta = in_r(*calibrations(model))
    np.testing.assert_allclose(fit.params, theta, atol=1e-5)
    return found, seconds


def calibration():
    new_model = model_of(3000, 2000, 120)
    own, idata = best_time(
        lambda: new_model().sample(TARGET, random_seed=1, progressbar=False), seconds=10
    )
    seeds = idata.sample_stats[SEED].values.ravel()[:LOOPED]
    problems = calibrations(new_model(), seeds)
    comparisons = []
    for label, peer, target in (("R survey", in_r, 30), ("NumPy loop", in_numpy, 10)):
        seconds, theta = peer(*problems)
        np.testing.assert_allclose(draws_of(idata)[:LOOPED, 0], theta, atol=1e-5)
        work = f"{DRAWS} draws, 120 terms, 3000 + 2000 people"
        comparisons.append((work, own, label, seconds * DRAWS / LOOPED, target))
    ours, theirs = json.loads(subprocess.check_output([sys.executable, "-m", __name__]))
    for option, (own, peak) in ours.items():
        work = f"`fit` with {option}, 60 terms, a million people: peak {peak / 1e9:.1f} GB"
        comparisons.append((work, own, "R survey", theirs, 5))
    return [
        {
            "work": work,
            "ours": duration(own),
            "peer": label,
            "its time": duration(theirs),
            **verdict(theirs / own, target),
        }
        for work, own, label, theirs, target in comparisons
    ]


if __name__ == "__main__":
    print(json.dumps(million()))
