import json
import os
import random

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from pymc_raking.raking import batches
from tests import pages

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Generators without a seed take one from the test's name, so that no test fails by chance."""
    assert hasattr(np.random.bit_generator, "randbits"), "NumPy gets its entropy elsewhere now"
    np.random.bit_generator.randbits = random.Random(item.nodeid).getrandbits


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Or the last digits would depend on whether an earlier test had compiled them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "PATIENCE", 0)
        table, margin = np.ones((1, 1)), np.ones(1)
        batches.run("value", batches.Settings(), (table, margin, margin), strict=True)
        inputs = table, *[margin] * 4, table, margin, margin
        batches.run("reverse", batches.Settings(), inputs, strict=True)


@pytest.fixture(scope="session")
def gss_folder():
    folder = pages.gss_folder()
    if not (folder / "expected.json").exists():
        reason = "needs the GSS extract and expected.json: set PYMC_RAKING_DATA to their folder"
        (pytest.fail if os.environ.get("PYMC_RAKING_REQUIRE_GSS") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def gss(gss_folder):
    return pd.read_csv(gss_folder / "gss_2006_2008.csv")


@pytest.fixture(scope="session")
def gss3(gss_folder):
    return pd.read_csv(gss_folder / "gss_2006_2010.csv")


@pytest.fixture(scope="session")
def expected3(gss_folder):
    return json.loads((gss_folder / "expected_2006_2010.json").read_text())
