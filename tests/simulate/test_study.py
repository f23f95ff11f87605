import os
import signal
import threading
import time
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from pymc_raking.simulate import run_study
from tests.helpers import COV, from_counts, model, survey

QUIET = {"random_seed": 1, "progressbar": False}
SMALL = {
    "replications": 12,
    "methods": ["plug-in", "posterior"],
    "sample_options": {"draws": 20},
    **QUIET,
}


@pytest.mark.parametrize(
    ("process", "attrition"),
    [
        (pr.simulate.discrete(5), 0.40),
        (pr.simulate.discrete(10), 0.53),
        (pr.simulate.continuous(), 0.26),
    ],
)
def test_the_papers_attrition_rates_and_sample_sizes(process, attrition):
    counts = process.draw(200_000, random_seed=1).counts
    assert counts["refreshment"] == 80_000
    assert counts["dropouts"] / 120_000 == pytest.approx(attrition, abs=0.006)


@pytest.mark.parametrize("name", ["discrete", "continuous", "clustered"])
@pytest.mark.study
def test_standard_errors_match_the_spread_of_the_estimates(name):
    """Each density carries over a third of the variance of one of these, so none can be dropped."""
    process = getattr(pr.simulate, name)()
    if name != "clustered":
        people = pd.DataFrame(process.population(1_000_000, np.random.default_rng(0)))
        truth = [*people.mean(), people["y_1"].cov(people["y_2"])]
        process = replace(process, target=[pr.Mean("y_1"), pr.Mean("y_2"), COV], truth=truth)
    table = run_study(
        process, 2000, replications=150, sample_options={"draws": 100}, **QUIET
    ).summary()
    assert (abs(table["std_error"] - table["sd"]) < 3 * table["sd_mcse"]).all()
    assert table["coverage"].between(0.89, 0.99).all()
    assert_allclose(
        table.loc["posterior", "std_error"], table.loc["plug-in", "std_error"], rtol=0.04
    )


@pytest.mark.slow
@pytest.mark.other_stack
def test_naive_is_biased_and_infeasible_is_not():
    study = run_study(
        pr.simulate.continuous(), 2000, replications=60, methods=["naive", "infeasible"], **QUIET
    )
    table = study.summary().droplevel("parameter")
    assert (abs(table["bias"] - [-0.108, 0]) < 3 * table["bias_mcse"]).all()
    errors = study.results.query("method == 'naive'")["estimate"] - 0.4
    assert_allclose(
        table.loc["naive", ["rmse", "bias_mcse"]],
        [np.sqrt(np.mean(errors**2)), errors.std() / np.sqrt(60)],
    )


def test_failed_replications_are_counted():
    with pytest.warns(pr.RakingWarning, match="of 20 replications failed"):
        study = run_study(
            pr.simulate.discrete(10), 200, replications=20, methods="plug-in", **QUIET
        )
    assert 0 < len(study.failures) == study.summary()["failed"].iloc[0] == 20 - len(study.results)


@pytest.mark.slow
def test_an_interrupted_study_resumes_with_nothing_lost(tmp_path):
    process, path, calls = pr.simulate.continuous(), tmp_path / "study.jsonl", []

    def population(n, rng):
        calls.append(n)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return process.population(n, rng)

    counted = replace(process, population=population)
    with pytest.raises(KeyboardInterrupt):
        run_study(counted, 500, checkpoint=path, **SMALL)
    path.write_text(path.read_text() + '{"index": 5, "resu')
    resumed = run_study(counted, 500, checkpoint=path, **SMALL)
    assert len(calls) == 7 + 1 + 7  # each call also draws once to recognise the process
    assert_frame_equal(resumed.results, run_study(process, 500, **SMALL).results, check_exact=True)

    before = path.read_bytes()
    with pytest.raises(pr.DataError, match="another process"):
        run_study(replace(process, stay_probability=lambda x: 0.5), 500, checkpoint=path, **SMALL)
    assert path.read_bytes() == before
    path.write_text("id,wave\n")
    with pytest.raises(pr.DataError, match="no study's checkpoint"):
        run_study(process, 500, checkpoint=path, **SMALL)


@pytest.mark.parametrize("design", [{}, {"weight": "w", "cluster": "psu", "stratum": "stratum"}])
@pytest.mark.slow
@pytest.mark.other_stack
def test_bootstrap_agrees_with_the_delta_method(design):
    data = survey()
    data["d"] = data["d"].mask((data["psu"] % 4 == 0) & (data["wave"] == 2), 1)  # a cluster effect
    own, target = model(data, "d", **design), pr.Transition("d")
    table = pr.compare(
        own.fit(target, check=False), own.bootstrap(target, replications=400, check=False, **QUIET)
    )
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.12)


def test_failed_replicates_are_reported():
    own = model(from_counts([[90, 30, 1], [30, 90, 0], [1, 0, 1]], [9, 9, 1], [80, 80, 2]))
    with pytest.warns(pr.RakingWarning, match="replicates failed.*SupportError"):
        result = own.bootstrap(pr.Mean("y_1 == y_2"), replications=30, **QUIET)
    assert list(result.failures.index) == list(np.flatnonzero(result.replicates.isna()))


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers():
    process, own = pr.simulate.clustered(), model(survey(), cluster="psu")
    studies = [run_study(process, 800, n_jobs=jobs, **SMALL).results for jobs in (1, 2)]
    replicates = [
        own.bootstrap(COV, replications=12, n_jobs=jobs, **QUIET).replicates for jobs in (1, 2)
    ]
    assert_frame_equal(*studies, check_exact=True)
    assert_frame_equal(*replicates, check_exact=True)


@pytest.mark.study
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    process, path, options = (
        pr.simulate.continuous(),
        tmp_path / "study.jsonl",
        SMALL | {"replications": 60},
    )
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        victim, finished_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            for _ in range(30_000):
                if path.exists() and (lines := path.read_text().count("\n")) > 10:
                    finished_at_kill.append(lines - 1)
                    return os.kill(victim, signal.SIGKILL)
                time.sleep(0.01)

        threading.Thread(target=kill_midway, daemon=True).start()
        study = run_study(process, 500, checkpoint=path, **options)
        replicates = model(survey()).bootstrap(COV, replications=8, **QUIET).replicates
        assert victim not in client.run(os.getpid).values()
    assert finished_at_kill[0] < 60
    assert_frame_equal(study.results, run_study(process, 500, **options).results, check_exact=True)
    assert_frame_equal(
        replicates, model(survey()).bootstrap(COV, replications=8, **QUIET).replicates
    )
