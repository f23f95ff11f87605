"""One PyMC model from the data to theta, through the Op."""

from typing import Any

import pymc as pm

from pymc_raking.densities.draws import declare_all, interior, starting_values
from pymc_raking.errors import warn
from pymc_raking.estimands.conditions import Bound
from pymc_raking.inference.correction import Correction, require_estimates
from pymc_raking.inference.plugin import require_root
from pymc_raking.inference.posterior import choose_grid, normal_draws
from pymc_raking.inference.raked import Raked


def joint_model(correction: Correction, bound: Bound) -> Any:
    require_estimates(correction.factors)
    refined = choose_grid(correction, bound, normal_draws(correction.factors))
    if refined.error > correction.specification.grid.tolerance:
        warn(
            f"The grid's error may be {refined.error:.0%} of a posterior sd. Pass a finer "
            "grid=Grid(...)."
        )
    model, parameters = declare_all(correction.factors)
    raked = Raked(correction, correction.placement.nodes(refined.adequate))
    conditions = bound.on(raked.nodes.cells)
    tables = raked.tables({factor: interior(factor) for factor in correction.factors})
    raked.require_solution(tables)
    theta = require_root(conditions.solve(tables.joint)[0], bound)
    with model:
        model.add_coord("parameter", bound.names)
        symbolic = conditions.symbolic(raked.symbolic(parameters), tables.joint[0], theta)
        pm.Deterministic("theta", symbolic.reshape(theta.shape), dims="parameter")
    for name, value in starting_values(correction.factors, model).items():
        model.set_initval(model[name], value)
    return model
