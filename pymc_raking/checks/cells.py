"""Whether raking reached its margins, on cells that were fine enough."""

from collections.abc import Iterator

import numpy as np

from pymc_raking.common.display import Check, at_most, note
from pymc_raking.correction.interface import Quality


def grid_checks(quality: Quality, error: float, tolerance: float) -> Iterator[Check]:
    if not tolerance:  # respondents are no grid
        return
    remedy = (
        "Use density=Empirical() or fewer continuous variables, or pass grid=Grid(...) with more "
        "nodes or max_cells."
    )
    size = (
        f"may be {error:.0%} of a standard error" if np.isfinite(error) else "could not be measured"
    )
    yield at_most(
        "grid error", error, tolerance, f"The grid's error {size} ({quality.cells}). {remedy}"
    )
    yield at_most(
        "mass off the grid",
        quality.mass_error,
        quality.mass_tolerance,
        f"A density's total on the grid is off by {quality.mass_error:.0%}, so the "
        "estimates may be "
        f"wrong. {remedy} A Custom model must observe the data untransformed.",
    )


def raking_checks(quality: Quality) -> Iterator[Check]:
    yield at_most("margin error", quality.margin_error, 1e-9, "Raking did not reach the margins.")
    yield note("raking iterations", "", quality.iterations)
