"""Draws of gamma, and the work that both posteriors share in pushing them through to theta."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.display import Check
from pymc_raking.common.running import building_graphs, map_threads, progress
from pymc_raking.correction.attrition import DELTA, StayingModel
from pymc_raking.correction.plug_in import require_root
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.refusals import as_written
from pymc_raking.survey.data import Cells

#: Gamma, in parts that only its correction understands, and any `DELTA`. Draws are the first axis.
Draws = Mapping[Any, Array]

#: Cells raked at a time: enough to outweigh the calls, and few enough to keep memory flat.
_CHUNK_CELLS = 800_000
#: So that a few hundred draws are shared among threads too, and in the same way on any machine.
_FEWEST_BATCHES = 4
_PILOT_CELLS = 4_000_000
#: How many draws are tried before all are pushed.
PILOT_DRAWS = 12
#: Draws or replicates of a user's function at a time. It may be slow, and a bar should move.
BATCH = 25


def count_draws(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def take_draws(draws: Draws, which: Array | slice) -> Draws:
    return {part: values[which] for part, values in draws.items()}


class SamplerOptions(NamedTuple):
    """The user's options for drawing gamma."""

    sampler: str
    draws: int
    chains: int
    rng: np.random.Generator
    nuts: Mapping[str, Any]
    adjust: bool | None
    log_likelihood: bool
    predictive: bool

    @property
    def pointwise(self) -> list[str]:
        """Those that ask for a value for each respondent, as the table of refusals names them."""
        return as_written(
            log_likelihood=bool(self.log_likelihood), posterior_predictive=bool(self.predictive)
        )

    @property
    def need_gamma(self) -> bool:
        """Whether they ask for something of a family's parameters."""
        return self.sampler != "auto" or self.log_likelihood or self.predictive


class Spread(Enum):
    """Where the spread of some draws comes from."""

    #: A likelihood that treats respondents as independent, times a prior.
    LIKELIHOOD = auto()
    #: The same, and then rescaled to the design-based variance.
    RESCALED = auto()
    #: The Bayesian bootstrap, which follows the design by itself and has no prior.
    BOOTSTRAP = auto()


class Drawn(NamedTuple):
    """Draws of gamma, with how they were made."""

    draws: Draws
    sampler: str
    #: The ArviZ groups that came with them.
    groups: Mapping[str, Any]
    #: What a result's ``design_adjustment`` says.
    adjustment: str = "none"
    spread: Spread = Spread.LIKELIHOOD


class Pushed(NamedTuple):
    """Draws of theta, which are NaN where raking or the conditions have no solution."""

    theta: Array
    #: How a result describes the cells, and the verdicts on them.
    attrs: Mapping[str, Any]
    checks: Sequence[Check] = ()


class Reference(NamedTuple):
    """Some fixed draws of theta less its estimate, and their linear approximations; a row each.

    A draw that failed is NaN, and still has its linear part.
    """

    exact: Array
    linear: Array

    @property
    def solved(self) -> Array:
        return np.asarray(np.isfinite(self.exact).all(axis=1))


def pilot_batches(draws: Draws, cells: Cells) -> list[Draws]:
    """A few evenly spaced draws, in batches that fit in memory on these cells."""
    picks = np.unique(np.linspace(0, count_draws(draws) - 1, PILOT_DRAWS).astype(int))
    size = max(1, _PILOT_CELLS // prod(cells.shape))
    return [take_draws(draws, picks[k : k + size]) for k in range(0, len(picks), size)]


def in_batches(
    solve: Callable[[Draws], Array],
    draws: Draws,
    target: BoundTarget,
    cells: Cells,
    progressbar: bool = False,
) -> Array:
    """The rows that `solve` gives for every draw. Each begins with theta, all NaN if any is."""
    count, parts = count_draws(draws), []
    most = min(BATCH if target.black_box else 1000, ceil(count / _FEWEST_BATCHES))
    size = max(1, min(_CHUNK_CELLS // prod(cells.shape), most))

    def of_batch(start: int) -> Array:
        return solve(take_draws(draws, slice(start, start + size)))

    with progress("Raking draws", count, progressbar) as advance:
        for part in map_threads(of_batch, range(0, count, size)):
            parts.append(part)
            advance(len(part))
    rows = np.vstack(parts, dtype=float)
    theta = rows[:, : len(target.names)]
    theta[~np.isfinite(theta).all(axis=1)] = np.nan
    return rows


@building_graphs()
def declare_theta(
    target: BoundTarget,
    cells: Cells,
    start: Array,
    staying: StayingModel,
    rake: Callable[[Tensor], Tensor],
) -> None:
    """Add `theta` to the current PyMC model, as a Deterministic.

    `rake` takes the deltas to a graph of the masses, which are `start` at the initial point.
    """
    import pymc as pm
    import pytensor.tensor as pt

    conditions = target.on(cells)
    theta = require_root(conditions.solve(start[None])[0], target)
    pm.modelcontext(None).add_coord("parameter", target.names)
    masses = rake(_declare_deltas(staying))
    symbolic = conditions.symbolic(masses, start, theta)
    pm.Deterministic("theta", symbolic.reshape(theta.shape), dims="parameter")
    if staying.link == "logit":
        pm.Potential("possible", pm.math.switch(pt.isnan(masses.sum()), -np.inf, 0))


def _declare_deltas(staying: StayingModel) -> Tensor:
    """Add the deltas to the current PyMC model, if any of them has a prior."""
    if not staying.has_prior:
        return None
    import pymc as pm
    import pytensor.tensor as pt

    from pymc_raking.graphs.internals import resized

    model = pm.modelcontext(None)
    model.add_coord("interaction", list(staying.interactions))
    deltas = [
        x.value if x.prior is None else model.register_rv(resized(x.prior, ()), f"{DELTA}_{k}")
        for k, x in enumerate(staying.interactions.values())
    ]
    return pm.Deterministic(DELTA, pt.stack(deltas), dims="interaction")
