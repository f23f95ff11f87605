"""`pm.sample`, without compiling the same model twice."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_raking.common.running import building_graphs, quietly, replicating, waiting
from pymc_raking.densities.draws import Gammas, declare_all, read_draws
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import DataError
from pymc_raking.graphs.internals import model_with_gradient_from, with_other_data
from pymc_raking.survey.sample import Sample


def draw_by_nuts(
    factors: Sequence[Factor],
    sample: Sample,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Gammas, dict[str, Any]]:
    """The factors' draws, and the ArviZ groups that come with them."""
    from pymc_raking.graphs.compat import groups_of

    model = declare_all(factors, sample, chained=False, into=private_model(options))[0]
    groups = groups_of(sample_model(model, chains, draws, rng, options))
    kept = {name: x for name, x in groups.items() if name in ("posterior", "sample_stats")}
    return read_draws(factors, groups["posterior"]), kept


def private_model(options: Mapping[str, Any]) -> Any:
    """An empty model that the user will never hold, and that compiles only if no equal one has."""
    gradient = partial(_logp_and_gradient, bool(options.get("progressbar")))
    return model_with_gradient_from()(gradient, model=None)


@building_graphs()
def sample_model(
    model: Any, chains: int, draws: int, rng: np.random.Generator, options: Mapping[str, Any]
) -> Any:
    """For a `private_model`."""
    import pymc as pm

    if not options.get("return_inferencedata", True):
        raise DataError(
            "sample always returns ArviZ's groups. Drop return_inferencedata=False, or call "
            "pm.sample on model.density_model() yourself."
        )
    defaults = {"nuts_sampler": "pymc", "tune": 500, "compute_convergence_checks": False}
    if options.get("nuts_sampler", "pymc") == "pymc":
        defaults["init"] = "adapt_diag"  # jitter would swap a mixture's components
    if replicating.get():  # the study shares out the cores
        defaults["cores"] = 1
    with quietly():  # PyMC has its own bar
        return pm.sample(
            draws, chains=chains, random_seed=rng, model=model, **{**defaults, **options}
        )


def _logp_and_gradient(show: bool, model: Any, *variables: Any, **options: Any) -> Any:
    """As the model's own method. An equal model's function is pointed at this one's data."""
    import pymc as pm
    import pytensor

    from pymc_raking.graphs.evaluate import reused, shared_in

    compile_own = partial(pm.Model.logp_dlogp_function, model, *variables, **options)
    if variables or model.discrete_value_vars:
        return compile_own()
    logp, start = model.logp(), options.get("initial_point") or model.initial_point(0)
    data = shared_in([logp])
    settings = (
        repr({name: x for name, x in options.items() if name != "initial_point"}),
        tuple((name, x.shape) for name, x in start.items()),
        (model.check_bounds, pytensor.config.mode, pytensor.config.linker, pytensor.config.cxx),
    )
    with waiting("Compiling the model", show):
        function, its_data = reused(
            [*model.value_vars, *data], [logp], settings, lambda: (compile_own(), data)
        )
        return with_other_data(function, dict(zip(its_data, data, strict=True)))
