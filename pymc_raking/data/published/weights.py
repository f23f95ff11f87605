"""Calibrate a fresh sample to the published figures of its wave."""

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor
from pymc_raking.data.design.clusters import NOISE_SD
from pymc_raking.data.design.deletion import Deletion, Weighted
from pymc_raking.data.design.item_weights import ItemWeights
from pymc_raking.data.published.figures import Figures
from pymc_raking.errors import SupportError, listing
from pymc_raking.raking import status
from pymc_raking.raking.calibration import Stopping, calibrate_nearby, solve_calibration


def normals_of(weights: Tensor, count: int) -> Tensor:
    """The figures' noise, from the weights of all rows. The last `count` stand for it."""
    return (weights[..., -count:] - 1) / NOISE_SD if count else np.zeros(0)


class CalibratedSample:
    """Comes after the weighting for skipped questions, and has the same methods.

    Figures with the covariance V meet a sample of n under the ridge penalty n V. That leaves the
    sample's means at the average of the two sources, weighted by their precision.
    """

    def __init__(
        self,
        label: str,
        rows: Array,
        values: Points,
        figures: Figures,
        design_weight: Array,
        earlier: ItemWeights,
    ) -> None:
        self._rows, self._figures, self._earlier = rows, figures, earlier
        terms = np.column_stack(figures.terms(values))
        scale = np.maximum(np.sqrt((terms**2).mean(axis=0)), 1e-300)
        slopes = figures.slopes / scale
        variances, axes = np.linalg.eigh(slopes.T @ slopes)
        #: Takes the terms to combinations whose published errors are uncorrelated.
        self._basis = axes / scale[:, None]
        self._terms = terms @ self._basis
        self._penalty = figures.sample_size * np.maximum(variances, 0)
        before = earlier.weight[rows]
        problem = self._terms, before, self._targets(design_weight), self._penalty
        self._solution = solve_calibration(problem, Stopping(tol=1e-12), strict=False)
        if self._solution.report[status.STATUS] != status.OK:
            raise SupportError(
                f"No weights on {label} match the published {listing(figures.names, 8)} at once. "
                "Check that both measure them alike, merge levels, or give fewer margins."
            )
        logs = self._terms @ self._solution.coefficients
        masses = before * np.exp(logs - logs.max())
        self._shares, self._masses = before / before.sum(), masses / masses.sum()
        self.weight = np.zeros(len(design_weight))
        self.weight[rows] = before.sum() * self._masses

    def _targets(self, weights: Tensor) -> Tensor:
        return self._figures.targets(normals_of(weights, self._figures.noise.size)) @ self._basis

    def pull(self, of_logs: Array, deletion: Deletion | None) -> Array:
        total = of_logs[self._rows].sum(axis=0)
        own = of_logs[self._rows] - np.outer(self._masses, total)
        of_targets = self._solution.inverse_hessian @ (self._terms.T @ own)
        fitted = self._terms @ of_targets
        own -= self._masses[:, None] * (fitted - self._masses @ fitted)
        if deletion:
            people = Weighted(self._rows, self._masses, self._terms)
            deletion.add_calibration(own, people, self._solution.inverse_hessian)
        of_before = np.zeros(of_logs.shape)
        of_before[self._rows] = own + np.outer(self._shares, total)
        of_design, slopes = (
            self._earlier.pull(of_before, deletion),
            self._figures.slopes @ self._basis,
        )
        of_design[len(of_design) - len(slopes) :] += slopes @ of_targets / NOISE_SD
        return of_design

    def redraw(self, design_weights: Array) -> Array:
        weights = self._earlier.redraw(design_weights)
        before = weights[:, self._rows]
        targets = np.broadcast_to(self._targets(design_weights), (len(before), len(self._penalty)))
        masses = calibrate_nearby(self._terms, before, targets, self._penalty, self._solution)
        weights[:, self._rows] = before.sum(axis=1, keepdims=True) * masses
        return weights

    def symbolic(self, design_weights: Tensor) -> Tensor:
        from pymc_raking.raking.calibration_op import calibrate

        weights = self._earlier.symbolic(design_weights)
        before = weights[self._rows]
        masses = calibrate(
            self._terms, before, self._targets(design_weights), penalty=self._penalty
        )
        return weights[self._rows].set(before.sum() * masses)
