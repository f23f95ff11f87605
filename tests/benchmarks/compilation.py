"""How long `to_pymc` takes to compile for each kind of root, and then to give a gradient."""

import json
import sys
import time

import pymc as pm

import pymc_raking as pr
from tests.benchmarks.timing import cold
from tests.helpers import model, survey


def growth(data, theta):
    return [data["y_2"] - pm.math.exp(theta[0]) * data["y_1"]]


TARGETS = {
    "Mean": pr.Mean("y_2 - y_1"),
    "RandomEffects": pr.RandomEffects("y ~ d + g"),
    "Quantile": pr.Quantile("y_2", 0.5),
    "Moments": pr.Moments(growth, names="growth"),
    "logistic": pr.Regression("d_2 ~ y_1 + g", family="logistic"),
}


def measure(name):
    own = model(survey(), ["y", "d"], invariant="g", density=pr.Chain())
    start = time.perf_counter()
    with own.to_pymc(TARGETS[name]) as joint:
        pm.Potential("belief", -(joint["theta"] ** 2).sum())
    point = joint.initial_point()
    function = joint.compile_fn([joint.logp(), joint.dlogp()], inputs=joint.value_vars)
    function(point)
    compiled = time.perf_counter()
    for _ in range(100):
        function({name: 1.02 * x for name, x in point.items()})
    return compiled - start, 10 * (time.perf_counter() - compiled)


def compilation():
    """Each in a new process with an empty PyTensor cache. The raking kernels are cached."""
    timings = {}
    for name in ["Mean", *TARGETS]:
        timings[name] = json.loads(cold("-m", __name__, name, kernels_cached=True)[1])
    return [
        {
            "target": name,
            "to the first gradient, s": f"{seconds:.0f}",
            "against `Mean`": f"{seconds / timings['Mean'][0]:.2f}",
            "each further gradient, ms": f"{each:.1f}",
        }
        for name, (seconds, each) in timings.items()
    ]


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
