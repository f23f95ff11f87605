"""The Bayesian bootstrap: Dirichlet masses on the sampling units, within their strata."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.interface import (
    Correction,
    Drawn,
    Draws,
    GammaPosterior,
    SamplerOptions,
)
from pymc_raking.errors import DataError, warn
from pymc_raking.survey.bayesian_bootstrap import Multipliers, Shortfall
from pymc_raking.survey.sample import Sample

#: The model's variable, and what stands for it in `sample_stats`: each draw would otherwise hold
#: a number for every respondent.
MASS, SEED = "mass", "mass_seed"
#: A seed stands for other masses if these are inflated, so the draws keep that beside them.
CONSTANTS, INFLATION = "constant_data", "mass_inflation"


def holds_masses(groups: Mapping[str, Any]) -> bool:
    """Whether these are draws of `Empirical`'s gamma."""
    return MASS in groups.get("posterior", ()) or SEED in groups.get("sample_stats", ())


def row_multipliers(multipliers: Multipliers, draws: Draws) -> Array:
    if MASS in draws:
        return multipliers.on_rows(draws[MASS])
    return multipliers.on_rows(
        np.array([multipliers.draw(np.random.default_rng(x)) for x in draws[SEED]])
    )


class MassPosterior(GammaPosterior):
    has_prior = False

    def __init__(
        self,
        with_masses: Callable[[Array | float], tuple[Correction, Multipliers]],
        shortfall: Shortfall | None,
        inflation: Array | None = None,
    ) -> None:
        """`with_masses` gives the correction whose masses have some inflation."""
        self._with_masses, self._shortfall = with_masses, shortfall
        if inflation is None:
            inflation = shortfall.inflation if shortfall else np.ones(1)
        self._inflation = inflation
        self.correction, self._multipliers = with_masses(inflation)

    def as_drawn(self, groups: Mapping[str, Any]) -> "MassPosterior":
        if self._shortfall is None or MASS in groups["posterior"]:
            return self
        inflation, kept = np.ones(len(self._inflation)), groups.get(CONSTANTS, {})
        if INFLATION in kept and kept[INFLATION].shape == inflation.shape:
            inflation = kept[INFLATION].values
        if (short := self._shortfall.left_by(inflation)) > thresholds.SHORT_PUSH:
            warn(
                "These draws were made for another target. This one rests on fewer people or "
                f"clusters, so an interval may be {1 - short**-0.5:.0%} too short. Give it to "
                "model.sample."
            )
        return MassPosterior(self._with_masses, self._shortfall, inflation)

    def draw(self, options: SamplerOptions, units: Sample) -> Drawn:
        import xarray as xr

        from pymc_raking.graphs.draws import Variable, draws_dataset

        if options.sampler == "nuts":
            from pymc_raking.densities.sampling import private_model, sample_model
            from pymc_raking.graphs.compat import groups_of

            model = self._model(private_model(options.nuts))[0]
            trace = sample_model(model, options.chains, options.draws, options.rng, options.nuts)
            return Drawn(self.read(groups_of(trace)), "nuts", groups_of(trace))
        # Small enough to survive a trip through floating point.
        seeds = options.rng.integers(2**52, size=options.chains * options.draws)
        stats = draws_dataset({SEED: Variable({}, seeds)}, options.chains)
        groups = {"sample_stats": stats}
        if (self._inflation != 1).any():
            groups[CONSTANTS] = xr.Dataset({INFLATION: ("sampling_unit", self._inflation)})
        return Drawn({SEED: seeds}, "exact", groups)

    def read(self, groups: Mapping[str, Any]) -> Draws:
        if not holds_masses(groups):
            raise DataError(
                f"The draws have no variable {MASS!r}, nor {SEED!r} in sample_stats. Pass the "
                "whole result of model.sample, or sample model.density_model()."
            )
        if MASS not in groups["posterior"]:
            positions = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
            seeds = groups["sample_stats"][SEED].sel(positions).transpose("chain", "draw")
            return {SEED: seeds.values.ravel().astype(np.int64)}
        masses, size = (
            groups["posterior"][MASS].transpose("chain", "draw", ...),
            self._multipliers.size,
        )
        if masses.shape[2:] != (size,) or not (masses.values >= 0).all():
            raise DataError(
                f"{MASS!r} must hold a positive number for each of {size} sampling units, and has "
                f"shape {masses.shape[2:]}. Sample model.density_model()."
            )
        return {MASS: masses.values.reshape(-1, size)}

    def variables(self, draws: Draws, given: Mapping[str, Any]) -> dict[str, Any]:
        return {}  # the masses, if there are any, are in the given groups

    def density_model(self, label: str | None, units: Sample) -> Any:
        return self._model()[0]

    def declare(self, units: Sample) -> tuple[Any, Tensor]:
        return self._model()

    @building_graphs()
    def _model(self, into: Any = None) -> tuple[Any, Tensor]:
        import pymc as pm

        shape = self._multipliers.concentration
        with into or pm.Model(model=None) as model:
            model.add_coord("sampling_unit", np.arange(len(shape)))
            # Gamma variables over their total are Dirichlet, and NUTS finds them far easier.
            mass = pm.Gamma(MASS, shape, shape, dims="sampling_unit")
        return model, self._multipliers.symbolic(mass)

    def rough_draws(self, count: int) -> Draws:
        rng = np.random.default_rng(0)
        drawn = [self._multipliers.draw(rng) for _ in range(count)]
        return {MASS: np.array([np.ones(self._multipliers.size), *drawn])}
