"""The sampling error of published figures, as a function of independent standard normals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, mean_and_sd, slices_of
from pymc_raking.data.published.tables import Table
from pymc_raking.errors import warn
from pymc_raking.raking.calibration import calibrated

_RESCALINGS = 200


@dataclass(frozen=True)
class Noise:
    """Of all tables' figures in a row, followed by a constant one."""

    figures: Array
    parts: Mapping[Table, slice]
    #: How far each standard normal moves them; shape (normals, figures).
    root: Array
    #: A share's root moves in a straight line, so that it never turns negative.
    curvature: Array

    @classmethod
    def of(cls, tables: Sequence[Table], roots: Mapping[tuple[Table, ...], Array]) -> "Noise":
        """`roots` are those of independent sets of the tables."""
        parts = dict(zip(tables, slices_of(x.values.size for x in tables), strict=True))
        figures = np.concatenate([*(x.values.ravel() for x in tables), [1.0]])
        root, curvature = np.zeros((0, len(figures))), np.zeros(len(figures))
        for together, own in roots.items():
            placed = np.zeros((len(own), len(figures)))
            placed[:, np.r_[tuple(parts[table] for table in together)]] = own
            root = np.vstack([root, placed])
        return cls(figures, parts, root, curvature)

    def within_range(self) -> "Noise":
        """Such that a share of zero stays zero, and no other turns negative."""
        root, curvature, figures = self.root.copy(), self.curvature.copy(), self.figures
        for part in (part for table, part in self.parts.items() if not table.is_mean):
            root[:, part] *= figures[part] > 0
            curvature[part] = 0.25 / np.where(figures[part] > 0, figures[part], np.inf)
        return replace(self, root=root, curvature=curvature)

    @property
    def size(self) -> int:
        return len(self.root)

    def at(self, normals: Any) -> Any:
        """The figures, for an array of normals, a batch or a graph. Shares need not total one."""
        if not self.size:
            return self.figures
        move = normals @ self.root
        return self.figures + move + self.curvature * move**2


def root_of(tables: Sequence[Table], people: Mapping[str, Array], weight: Array) -> Array:
    """For figures from one sample. How they vary together is learnt from `people` like them."""
    indicators = np.hstack([table.indicators(people) for table in tables]).astype(float)
    figures = np.concatenate([table.values.ravel() for table in tables])
    masses = calibrated(indicators, weight, figures, 1e-12 * indicators.var(axis=0))
    return root_among(
        tables, people, masses if np.isfinite(masses).all() else weight / weight.sum()
    )


def root_among(tables: Sequence[Table], people: Mapping[str, Array], masses: Array) -> Array:
    """The same, for people whose `masses` total one and are taken as they are."""
    blocks = [table.indicators(people) for table in tables]
    indicators = np.hstack(blocks).astype(float)
    centred = indicators - masses @ indicators
    covariance = (centred.T * masses) @ centred
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-9] * sd
    for table, part in zip(tables, slices_of(x.shape[1] for x in blocks), strict=True):
        if table.errors is None:
            root[:, part] /= np.sqrt(table.given_in._size)
        else:
            root[:, part] = _with_errors(root[:, part], table)
    return root


def _with_errors(root: Array, table: Table) -> Array:
    """Shares keep their total, so scaling one changes the others' errors too."""
    assert table.errors is not None
    wanted, shares = table.errors.ravel(), table.values.ravel() * (not table.is_mean)
    for _ in range(_RESCALINGS):
        errors = np.linalg.norm(root, axis=0)
        root = root * wanted / np.where(errors > 0, errors, 1)
        root = root - np.outer(root.sum(axis=1), shares)
    return root


def warn_of_unlikely_errors(table: Table, people: Mapping[str, Array], weight: Array) -> None:
    """Standard errors that no sample could have, as in percentage points beside shares."""
    if table.errors is None or not table.errors.any():
        return
    errors, shares = table.errors.ravel(), table.values.ravel()
    spread = np.sqrt(np.abs(shares * (1 - shares)))
    if table.is_mean:
        spread = mean_and_sd(table.indicators(people), weight)[1]
    if (size := (spread.sum() / errors.sum()) ** 2) < thresholds.FEWEST_BEHIND_A_FIGURE:
        warn(
            f"The standard error of {table}, {errors.max():.3g}, is that of a sample of "
            f"{size:.2g}. Give it in the units of the figures, and not a standard deviation."
        )
    elif len(errors) > 1 and errors.max() > thresholds.ERRORS_OF_SHARES_OFF * (
        others := errors.sum() - errors.max()
    ):
        warn(
            f"One share of {table} has a standard error of {errors.max():.3g}, and the others' "
            f"total {others:.3g}. Shares that total one cannot have those, so they are not kept. "
            "Correct them, or give the sample's size in their place."
        )
