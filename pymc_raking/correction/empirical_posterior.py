"""The posterior of `Empirical`: Rubin's Bayesian bootstrap, over the design's sampling units.

Gamma is a Dirichlet weight for each sampling unit within its stratum. Each draw multiplies the
design weights by those, and the whole chain of calibrations is solved again.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.attrition import DELTA, StayingModel
from pymc_raking.correction.draws import (
    PILOT_DRAWS,
    Drawn,
    Draws,
    Pushed,
    Reference,
    SamplerOptions,
    Spread,
    declare_theta,
    in_batches,
    pilot_batches,
)
from pymc_raking.correction.empirical_retention import RakedStayers
from pymc_raking.correction.empirical_steps import RakingChain
from pymc_raking.correction.interface import Posterior
from pymc_raking.correction.plug_in import Influence, PlugIn, require_root
from pymc_raking.errors import DataError, SupportError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.survey.bayesian_bootstrap import Multipliers
from pymc_raking.survey.data import SurveyData

#: The PyMC model's variable. Exact draws keep only a seed for it, in `sample_stats`, or each would
#: hold a number for every respondent.
MASS, SEED = "mass", "mass_seed"
#: Saved draws may have this factor on each mass's variance. Their seeds then give other masses.
CONSTANTS, INFLATION = "constant_data", "mass_inflation"
#: The draws that show how a target varies: so many for each parameter, within these limits.
_REFERENCE_DRAWS_EACH, _REFERENCE_DRAWS = 5, (250, 1000)
_BOOTSTRAPPED = "Bayesian bootstrap over the design's sampling units"


def holds_masses(groups: Mapping[str, Any]) -> bool:
    """Whether these ArviZ groups hold draws of the Bayesian bootstrap."""
    return MASS in groups.get("posterior", ()) or SEED in groups.get("sample_stats", ())


def row_multipliers(multipliers: Multipliers, draws: Draws) -> Array:
    """What each draw multiplies each row's design weight by."""
    if MASS in draws:
        return multipliers.on_rows(draws[MASS])
    generators = map(np.random.default_rng, draws[SEED])
    return multipliers.on_rows(np.array([multipliers.draw(rng) for rng in generators]))


def _saved_inflation(groups: Mapping[str, Any] | None, survey: SurveyData) -> Array | float:
    """The factor on each sampling unit's variance that some draws were made with."""
    if (saved := (groups or {}).get(CONSTANTS, {}).get(INFLATION)) is None:
        return 1.0
    units = Multipliers(survey).size - survey.design.noise_rows
    return saved.values if saved.shape == (units,) else 1.0


class BayesianBootstrap(Posterior):
    """Draws of the sampling units' weights, each pushed through the `chain`."""

    def __init__(
        self,
        chain: RakingChain,
        staying: StayingModel,
        checks: Sequence[Check],
        influence: Influence | None,
        groups: Mapping[str, Any] | None,
    ) -> None:
        self._chain, self._staying, self._checks = chain, staying, checks
        rows = None if influence is None else influence.rows
        self._multipliers = Multipliers(chain.survey, rows, _saved_inflation(groups, chain.survey))

    def draw(self, options: SamplerOptions) -> Drawn:
        from pymc_raking.graphs.draws import Variable, draws_dataset

        if options.sampler == "nuts":
            from pymc_raking.densities.sampling import private_model, sample_model
            from pymc_raking.graphs.compat import groups_of

            model = self._model(private_model(options.nuts))
            trace = sample_model(model, options.chains, options.draws, options.rng, options.nuts)
            return Drawn(self.read(groups_of(trace)), "nuts", groups_of(trace))
        # Small enough to survive a trip through floating point.
        seeds = options.rng.integers(2**52, size=options.chains * options.draws)
        groups = {"sample_stats": draws_dataset({SEED: Variable({}, seeds)}, options.chains)}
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
        masses = groups["posterior"][MASS].transpose("chain", "draw", ...)
        size = self._multipliers.size
        if masses.shape[2:] != (size,) or not (masses.values >= 0).all():
            raise DataError(
                f"{MASS!r} must hold a positive number for each of {size} sampling units, and has "
                f"shape {masses.shape[2:]}. Sample model.density_model()."
            )
        return {MASS: masses.values.reshape(-1, size)}

    def adjust(self, drawn: Drawn, wanted: bool) -> Drawn:
        label = _BOOTSTRAPPED if self._chain.survey.is_complex else "none"
        return drawn._replace(adjustment=label, spread=Spread.BOOTSTRAP)

    def _rake(self, draws: Draws) -> RakedStayers:
        multipliers = row_multipliers(self._multipliers, draws)
        return RakedStayers(self._chain, self._staying, multipliers, draws.get(DELTA))

    def _require_some_solution(self, target: BoundTarget, draws: Draws) -> None:
        """Fail early, and with the cause, if none of a few draws gives a theta."""
        solve = target.solver(self._chain.cells)
        for batch in pilot_batches(draws, self._chain.cells):
            raked = self._rake(batch)
            theta = solve(raked)
            if np.isfinite(theta).all(axis=1).any():
                return
        _require_raked(raked.masses[0])
        require_root(theta[-1], target)

    def push(self, target: BoundTarget, draws: Draws, progressbar: bool) -> Pushed:
        self._require_some_solution(target, draws)
        cells = self._chain.cells
        solve = target.solver(cells)
        theta = in_batches(lambda x: solve(self._rake(x)), draws, target, cells, progressbar)
        return Pushed(theta, {"grid": self._chain.description, "grid_error": 0.0})

    def reference(self, target: BoundTarget, estimate: PlugIn) -> Reference | None:
        """The draws of the first few seeds, unless nearly all of them fail."""
        size, survey = len(target.names), self._chain.survey
        count = np.clip(_REFERENCE_DRAWS_EACH * size, *_REFERENCE_DRAWS)
        if target.black_box and not survey.design.has_sampling_units:  # it has no linear part
            count = max(_REFERENCE_DRAWS)
        solve = target.solver(self._chain.cells)
        weighted = estimate.influence.rows * survey.weight[:, None]

        def with_linear_part(draws: Draws) -> Array:
            multipliers = row_multipliers(self._multipliers, draws)
            theta = solve(RakedStayers(self._chain, self._staying, multipliers))
            return np.hstack([theta - estimate.theta, (multipliers - 1) @ weighted])

        both = in_batches(with_linear_part, {SEED: np.arange(count)}, target, self._chain.cells)
        reference = Reference(*np.hsplit(both, 2))
        return reference if reference.solved.sum() >= thresholds.ENOUGH_DRAWS else None

    def checks(self, agrees: bool) -> Sequence[Check]:
        return self._checks

    def density_model(self, label: str | None) -> Any:
        return self._model()

    @building_graphs()
    def _model(self, into: Any = None) -> Any:
        import pymc as pm

        shape = self._multipliers.concentration
        with into or pm.Model(model=None) as model:
            model.add_coord("sampling_unit", np.arange(len(shape)))
            # Gamma variables over their total are Dirichlet, and NUTS finds them far easier.
            pm.Gamma(MASS, shape, shape, dims="sampling_unit")
        return model

    def joint_model(self, target: BoundTarget) -> Any:
        rng = np.random.default_rng(0)
        pilot = np.array([self._multipliers.draw(rng) for _ in range(PILOT_DRAWS)])
        self._require_some_solution(target, {MASS: pilot})
        start = self._rake({MASS: np.ones((1, self._multipliers.size))}).masses[0]
        _require_raked(start)
        with building_graphs(), self._model() as model:
            rake = partial(self._chain.redraw, self._multipliers.symbolic(model[MASS]))
            declare_theta(target, self._chain.cells, start, self._staying, rake)
        return model


def _require_raked(masses: Array) -> None:
    if np.isnan(masses).any():
        raise SupportError(
            "Under these draws of the masses, no weights on the stayers match the other "
            "samples. Balance fewer terms with Empirical(formula), or use model.fit."
        )
