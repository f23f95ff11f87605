"""A call leaves PyMC, PyTensor, BLAS and the warning filters alone, also while it runs."""

import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import pymc as pm
import pytensor
import pytest
import threadpoolctl

import pymc_raking as pr
from tests.helpers import COV, gaussian_data, model
from tests.pages import ROOT

PROCESS_WIDE = re.compile(r"threadpool|catch_warnings|simplefilter|filterwarnings|environ\[")


def settings():
    return {
        "blas": [x["num_threads"] for x in threadpoolctl.threadpool_info()],
        "filters": list(warnings.filters),
        "pymc": dict(vars(pm.data)),
        "profiler": sys.getprofile(),
    }


def normal(data):
    with pm.Model() as built:
        for x in ["y"] if "y" in data else ["y_1", "y_2"]:
            mean, sd = pm.Normal(f"mean_{x}", 0, 5), pm.HalfNormal(f"sd_{x}", 5)
            pm.Normal(x, mean, sd, observed=pm.Data(f"data_{x}", data[x]))
    return built


CALLS = {
    "custom": lambda data: model(data, density=pr.Custom(normal)).fit(COV, check=False).params,
    "bootstrap": lambda data: (
        model(data).bootstrap(COV, replications=10, random_seed=0, progressbar=False).std_errors
    ),
    "sample": lambda data: (
        model(data).sample(COV, draws=50, random_seed=0, progressbar=False).posterior["theta"]
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_calls_from_several_threads_agree_and_change_no_setting(call):
    data = gaussian_data(0.4, n=500)
    alone = call(data)
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before, compiler = settings(), pytensor.config.cxx  # which PyTensor itself sets at moments
        running = [pool.submit(call, data) for _ in range(3)]
        while wait(running, timeout=0.02).not_done:
            # So do pandas and PyTensor with the filters. The next test shows that we never do.
            assert settings() | {"filters": before["filters"]} == before
        assert (settings(), pytensor.config.cxx) == (before, compiler)
    for result in running:
        assert result.result().values == pytest.approx(alone.values)


def test_only_the_demo_touches_what_the_whole_process_shares():
    files = (ROOT / "pymc_raking").rglob("*.py")
    found = {x.name for x in files if PROCESS_WIDE.search(x.read_text())}
    assert found == {"demo.py"}
