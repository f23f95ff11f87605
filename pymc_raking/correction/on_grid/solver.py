"""The raking Op and its gradient, on tables with axes (draw, invariant, earlier, last wave)."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import normalised
from pymc_raking.common.types import Array
from pymc_raking.grid.nodes import EARLIER, LATER
from pymc_raking.raking.batches import Settings, run
from pymc_raking.running.threads import building_graphs

SETTINGS = Settings(log=True)
EMPTY = 1e-200


class SolverOutput(NamedTuple):
    row_potentials: Array
    column_potentials: Array
    report: Array


def solved(
    log_seed: Array, population: Array, margins: Mapping[int, Array], free_axes: tuple[int, ...]
) -> tuple[Array, SolverOutput | None]:
    """The population times the seed raked to margins that total one; NaN where that fails."""
    if free_axes:
        masses = population * next(iter(margins.values()), 1) * normalised(log_seed, free_axes)
        masses[np.abs(masses.sum(axis=(1, 2, 3)) - 1) > 1e-9] = np.nan
        return masses, None
    masses, *rest = run(
        "value", SETTINGS, (log_seed, *solver_targets(population, margins)), strict=False
    )
    return masses, SolverOutput(*rest)


def on_axes(rows: Array, columns: Array) -> dict[int, Array]:
    """The solver's two vectors, each along its side's axis of a table."""
    return {EARLIER: rows[..., None], LATER: columns[..., None, :]}


def as_vectors(by_side: Mapping[int, Array]) -> tuple[Array, Array]:
    """The inverse of `on_axes`."""
    return by_side[EARLIER][..., 0], by_side[LATER][..., 0, :]


def solver_targets(population: Array, margins: Mapping[int, Array]) -> tuple[Array, Array]:
    total = np.maximum(population, EMPTY)
    return as_vectors({side: total * margin for side, margin in margins.items()})


@cache
@building_graphs()
def op_gradient() -> Callable[..., Any]:
    """The Op's gradient in its three inputs, for a batch of cotangents."""
    import pytensor.tensor as pt
    from pytensor.graph.replace import vectorize_graph

    from pymc_raking.plumbing.interpreted import interpret
    from pymc_raking.raking.op import RakingOp

    inputs = [pt.dtensor3("log_seed"), pt.dmatrix("margin1"), pt.dmatrix("margin2")]
    cotangent, cotangents = pt.dtensor3("cotangent"), pt.dtensor4("cotangents")
    joint = RakingOp("value", SETTINGS)(*inputs)[0]
    gradients = pt.grad(None, inputs, known_grads={joint: cotangent})
    return interpret([*inputs, cotangents], vectorize_graph(gradients, {cotangent: cotangents}))
