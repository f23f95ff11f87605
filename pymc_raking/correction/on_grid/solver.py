"""The raking Op and its gradient, on tables with axes (draw, invariant, earlier, last wave)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, normalised
from pymc_raking.grid.nodes import EARLIER, LATER
from pymc_raking.raking.batches import Settings, run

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


def pulled(
    log_seed: Array, targets: tuple[Array, Array], solver: SolverOutput, cotangents: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The Op's gradient in its three inputs.

    The cotangents are those of the table, and of the log scalings of its rows and its columns.
    """
    inputs = log_seed, *targets, solver.row_potentials, solver.column_potentials, *cotangents
    return run("reverse", SETTINGS, inputs, strict=True)[:3]
