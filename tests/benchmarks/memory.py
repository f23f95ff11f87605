"""The GSS study, in a process of its own so that its peak memory can be read."""

import numpy as np

import pymc_raking as pr
from pymc_raking.graphs.compat import groups_of, inference_data
from tests.benchmarks.timing import peak_memory

TARGET = pr.RandomEffects("wordsum ~ college + working + unhappy + age + white")


def study_model():
    variables = ["wordsum", "college", "working", "unhappy"]
    options = {
        "variables": variables,
        "invariant": ["age", "white"],
        "weight": "weight",
        "cluster": "psu",
    }
    panel = pr.Panel.from_long(pr.datasets.load_gss(), unit="id", wave="year", **options)
    return pr.AttritionModel(panel, density=pr.Chain())


def push(path, copies):
    """Push saved draws, repeated; print the peak resident bytes and the bytes of the draws."""
    draws = groups_of(pr.load(path))["posterior"]
    draws = draws.isel(draw=np.tile(np.arange(1000), copies)).assign_coords(
        draw=np.arange(1000 * copies)
    )
    model = study_model()
    model.fit(TARGET)
    pushed = model.push(inference_data({"posterior": draws}, {}), TARGET, progressbar=False)
    print(peak_memory(), draws.nbytes + groups_of(pushed)["posterior"].nbytes)
