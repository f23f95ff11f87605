"""One PyMC model from the data to theta, through an Op."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_raking.common.arrays import Tensor
from pymc_raking.common.display import as_table, warn_of_failures
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.attrition import DELTA, StayingModel
from pymc_raking.correction.interface import take_draws
from pymc_raking.errors import warn
from pymc_raking.graphs.internals import resized
from pymc_raking.inference.plan import Plan
from pymc_raking.inference.plugin import require_root
from pymc_raking.inference.posterior import PILOT_DRAWS, choose_cells
from pymc_raking.refusals import NAMED_FAMILY, refuse


def joint_model(plan: Plan) -> Any:
    (answer,), units = plan.answers, plan.scope.imputations[0].units
    correction, target = answer.correction, answer.target
    posterior = answer.posterior()
    if posterior.has_prior and correction.survey.published_waves:
        refuse(NAMED_FAMILY, "margins in to_pymc")
    checks = [*answer.checks, *correction.total_checks()]
    if answer.agreement and not correction.survey.is_complex:
        checks.append(answer.agreement.spread_check())
    warn_of_failures(as_table(checks))
    if correction.survey.is_complex and posterior.has_prior:
        warn(
            "This model's likelihood is weighted but treats units as independent, so its "
            "spread ignores the survey design. For design-based uncertainty, use model.sample."
        )
    rough = posterior.rough_draws(PILOT_DRAWS)
    refined = choose_cells(posterior.correction, target, take_draws(rough, slice(1, None)))
    if refined.error > refined.tolerance:
        warn(
            f"The grid's error may be {refined.error:.0%} of a posterior sd. Pass a finer "
            "grid=Grid(...)."
        )
    raker = posterior.correction.raker(correction.roomier(refined.adequate))
    conditions, start = target.on(raker.cells), raker.rake(take_draws(rough, slice(1)))
    start.require_solution()
    theta = require_root(conditions.solve(start.masses)[0], target)
    model, parameters = posterior.declare(units)
    with building_graphs(), model:
        model.add_coord("parameter", target.names)
        masses = raker.symbolic(parameters, _declare_deltas(correction.specification.staying))
        symbolic = conditions.symbolic(masses, start.masses[0], theta)
        pm.Deterministic("theta", symbolic.reshape(theta.shape), dims="parameter")
        if (mass_error := raker.symbolic_mass_error(parameters)) is not None:
            pm.Deterministic("mass_off_grid", mass_error)
        if correction.specification.staying.link == "logit":
            pm.Potential("possible", pm.math.switch(pt.isnan(masses.sum()), -np.inf, 0))
    return model


def _declare_deltas(staying: StayingModel) -> Tensor:
    """In the current model, if any of them has a prior."""
    if not staying.has_prior:
        return None
    model = pm.modelcontext(None)
    model.add_coord("interaction", list(staying.interactions))
    deltas = [
        x.value if x.prior is None else model.register_rv(resized(x.prior, ()), f"{DELTA}_{k}")
        for k, x in enumerate(staying.interactions.values())
    ]
    return pm.Deterministic(DELTA, pt.stack(deltas), dims="interaction")
