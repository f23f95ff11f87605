"""Draw a user's parameters from a log density: by our own HMC if it mixes well, or by NUTS."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import graph_replace

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, progress
from pymc_raking.densities.hmc import Normal, sample_nearly_normal
from pymc_raking.densities.sampling import private_model, sample_model, sampler_statistics
from pymc_raking.graphs.compat import groups_of
from pymc_raking.graphs.unconstrained import Unconstrained


class Settings(NamedTuple):
    """How many draws to make, and how."""

    chains: int
    draws: int
    rng: np.random.Generator
    #: The options for ``pm.sample``.
    nuts: Mapping[str, Any]
    tries_hmc: bool


class Sampled(NamedTuple):
    """Unconstrained points, chain after chain."""

    points: Array
    sampler: str
    statistics: Any


class Sampler:
    """Draws from a log density, as its shared variables then are. `guess` is near the posterior."""

    def __init__(self, space: Unconstrained, log_density: Tensor, guess: Normal) -> None:
        self._space, self._log_density, self._guess = space, log_density, guess
        self._hmc_failed = False

    def __call__(self, settings: Settings) -> Sampled:
        if settings.tries_hmc and not self._hmc_failed and (sampled := self._by_hmc(settings)):
            return sampled
        self._hmc_failed = True
        return self._by_nuts(settings)

    def _by_hmc(self, settings: Settings) -> Sampled | None:
        log_posterior, function = self._space.with_gradient(self._log_density)
        if not (self._space.is_double and function.is_quick):
            return None
        count, start = settings.chains * settings.draws, self._guess.centre
        with progress("Drawing", 1, settings.nuts["progressbar"]) as advance:
            run = sample_nearly_normal(log_posterior, start, count, settings.rng, advance)
        return run and Sampled(run.points, "hmc", sampler_statistics([run], settings.chains))

    @building_graphs()
    def _by_nuts(self, settings: Settings) -> Sampled:
        """PyMC gets one flat vector, standardised by the guess, with the density as a Potential."""
        space, (centre, root), options = self._space, self._guess, dict(settings.nuts)
        with private_model(options) as model:
            standard = pm.Flat("standardised", shape=len(centre))
            if is_diagonal := np.count_nonzero(root) == len(root):
                point = pytensor.shared(centre) + standard * pytensor.shared(np.diag(root).copy())
            else:
                point = pytensor.shared(centre) + standard @ pytensor.shared(root)
            values = {
                x: x.type.filter_variable(point[span].reshape(start.shape).astype(x.dtype))
                for (x, span), start in zip(space.spans.items(), space.starts.values(), strict=True)
            }
            pm.Potential("log_density", graph_replace(self._log_density, values, strict=False))
        options.pop("var_names", None)
        if starts := options.get("initvals"):
            each = [starts] * settings.chains if isinstance(starts, Mapping) else starts
            options["initvals"] = [{"standardised": self._standardised(x)} for x in each]
        groups = groups_of(
            sample_model(model, settings.chains, settings.draws, settings.rng, options)
        )
        draws = groups["posterior"]["standardised"].values.reshape(-1, len(centre))
        points = centre + (draws * np.diag(root) if is_diagonal else draws @ root)
        return Sampled(points, "nuts", groups["sample_stats"])

    def _standardised(self, initvals: Mapping[str, Any] | None) -> Array:
        """The user's starting values, which go by the names of their own model."""
        start = make_initial_point_fn(model=self._space.model, overrides=initvals)(0)
        point = np.concatenate([np.ravel(start[x.name]) for x in self._space.starts])
        return self._guess.standardised(point[None])[0]
