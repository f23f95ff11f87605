"""Draw the factors that are not conjugate: by our own HMC if it mixes well, or by PyMC's NUTS."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.running import (
    building_graphs,
    map_threads,
    progress,
    quietly,
    replicating,
    waiting,
)
from pymc_raking.densities.draws import Gammas, declare_all, read_draws
from pymc_raking.densities.factor import Factor, LogPosterior
from pymc_raking.densities.hmc import Run, sample_nearly_normal
from pymc_raking.errors import DataError
from pymc_raking.graphs.draws import Variable, draws_dataset
from pymc_raking.graphs.internals import model_with_gradient_from, with_other_data
from pymc_raking.survey.data import SurveyData


def wants_nuts(options: Mapping[str, Any], rows_of_model: int = 0) -> bool:
    """An option of `pm.sample` asks for it. `cores` alone does so only for a PyMC model."""
    harmless = {"progressbar", "quiet", *([] if rows_of_model else ["cores"])}
    return bool(set(options) - harmless) or rows_of_model > thresholds.MOST_INTERPRETED_ROWS


def draw_by_hmc(
    factors: Sequence[Factor],
    survey: SurveyData,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Gammas, dict[str, Any]]:
    """As `draw_by_nuts`, without the factors that are left to NUTS."""
    if wants_nuts(options):
        return {}, {}
    shortcuts = {factor: shortcut for factor in factors if (shortcut := factor.log_posterior())}
    # A user's prior can tie any factors together, so if one needs the model, all take it.
    in_model = len(shortcuts) < len(factors)
    rows = max(len(survey.sources[factor.source].weight) for factor in factors)
    if in_model and wants_nuts(options, rows):
        return {}, {}
    count, seeds = chains * draws, rng.integers(2**62, size=len(factors))
    streams = dict(zip(factors, map(np.random.default_rng, seeds), strict=True))
    bar = progress("Drawing the densities", len(factors), options["progressbar"])
    with bar as advance:
        if in_model:
            run = partial(
                sample_nearly_normal,
                count=count,
                rng=streams[factors[0]],
                advance=lambda share: advance(share * len(factors)),
            )
            return _on_the_model(factors, survey, rows, run, chains)

        def run_one(x: Factor) -> Run | None:
            return sample_nearly_normal(
                shortcuts[x], x.sampled_estimate, count, streams[x], advance
            )

        found = zip(factors, map_threads(run_one, factors), strict=True)
        runs = {factor: run for factor, run in found if run is not None}
    groups = {"sample_stats": sampler_statistics(list(runs.values()), chains)} if runs else {}
    return {x: x.completed(run.points, streams[x]) for x, run in runs.items()}, groups


def sampler_statistics(runs: Sequence[Run], chains: int) -> Any:
    """The `sample_stats` of independent runs, as if they were one."""
    joined: dict[str, Any] = {
        "lp": np.sum,
        "energy": np.sum,
        "acceptance_rate": np.mean,
        "diverging": np.any,
        "n_steps": np.max,
    }
    by_name = {name: how([getattr(x, name) for x in runs], axis=0) for name, how in joined.items()}
    return draws_dataset({name: Variable({}, x) for name, x in by_name.items()}, chains)


def _on_the_model(
    factors: Sequence[Factor],
    survey: SurveyData,
    rows: int,
    run: Callable[[LogPosterior, Array], Run | None],
    chains: int,
) -> tuple[Gammas, dict[str, Any]]:
    from pymc_raking.graphs.unconstrained import Unconstrained  # it imports PyTensor

    with building_graphs():
        space = Unconstrained(model := declare_all(factors, survey, chained=False)[0], rows)
        if not space.is_double:
            return {}, {}
        log_posterior, function = space.with_gradient(model.logp())
    if not function.is_quick or (found := run(log_posterior, space.start)) is None:
        return {}, {}
    variables = space.variables([*model.free_RVs, *model.deterministics])(found.points)
    posterior = draws_dataset(variables, chains)
    groups = {"posterior": posterior, "sample_stats": sampler_statistics([found], chains)}
    return read_draws(factors, posterior), groups


def draw_by_nuts(
    factors: Sequence[Factor],
    survey: SurveyData,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Gammas, dict[str, Any]]:
    """The factors' draws, and the ArviZ groups that come with them."""
    from pymc_raking.graphs.compat import groups_of

    model = declare_all(factors, survey, chained=False, into=private_model(options))[0]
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
    """Run `pm.sample` on a `private_model`, with our defaults."""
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
    """A model's compiled log density and gradient, reusing an equal model's on this one's data."""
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
