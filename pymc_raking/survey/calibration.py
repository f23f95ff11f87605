"""Calibration: rake a sample's weights until some terms have given means.

`Calibration` solves that problem, solves it again under other weights, and differentiates it. It
has three uses. Two are here, and adjust the design weights before attrition is corrected:
`ItemWeighting` for skipped questions, and `MarginCalibration` for published margins. The third is
each step of `Empirical`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, Tensor, mean_and_sd
from pymc_raking.errors import SupportError, listing
from pymc_raking.raking import status
from pymc_raking.raking.calibration import (
    Coefficients,
    Stopping,
    calibrate_nearby,
    calibrated,
    solve_calibration,
)
from pymc_raking.survey.figures import Figures
from pymc_raking.survey.leverage import Jackknife, Weighted
from pymc_raking.survey.sources import Source


class Calibration:
    """Masses proportional to ``seed * exp(terms @ b)``, on some `rows` of the survey data.

    The coefficients b solve ``masses @ terms + penalty * b = target``. A term with a penalty of
    zero meets its target exactly, and the others are shrunk as in a ridge regression.
    """

    def __init__(
        self, rows: Array, terms: Array, seed: Array, target: Array, penalty: Array, tol: float
    ) -> None:
        self.rows, self.terms, self.penalty = rows, terms, penalty
        self.fit = Coefficients(np.empty(0), np.empty((0, 0)), np.zeros(status.REPORT_SIZE))
        masses = seed
        if len(penalty):
            problem = terms, seed, target, penalty
            self.fit = solve_calibration(problem, Stopping(tol=tol), strict=False)
            logs = terms @ self.fit.coefficients
            masses = seed * np.exp(np.minimum(logs - logs[seed > 0].max(), 0))
        self.masses = masses / masses.sum()

    @property
    def solved(self) -> bool:
        return bool(self.fit.report[status.STATUS] == status.OK)

    def redraw(self, seed: Tensor, target: Tensor, fallback_penalty: Array | None = None) -> Tensor:
        """The masses under other seeds and targets: a NumPy batch of them, or one as a graph.

        A member of a batch that has no solution tries the `fallback_penalty`, and is else NaN.
        """
        if not len(self.penalty):
            return seed / seed.sum(axis=-1, keepdims=True)
        if not isinstance(seed, np.ndarray):
            from pymc_raking.raking.calibration_op import calibrate

            return calibrate(self.terms, seed, target, penalty=self.penalty)
        target = np.broadcast_to(target, (len(seed), len(self.penalty)))
        masses = calibrate_nearby(self.terms, seed, target, self.penalty, self.fit)
        if fallback_penalty is not None and (fallback_penalty != self.penalty).any():
            for draw in np.flatnonzero(np.isnan(masses[:, 0])):
                masses[draw] = calibrated(self.terms, seed[draw], target[draw], fallback_penalty)
        return masses

    def backward(
        self, grad_logs: Array, leverage: Jackknife | None, control_samples: Iterable[Weighted] = ()
    ) -> tuple[Array, Array]:
        """Gradients in the log seed and in the target, from those in the log masses (a row each).

        With masses p, centred terms X and ``g = grad_logs - p * sum(grad_logs)``, they are
        ``g - p * (X @ slopes)`` and ``slopes = inv(X' diag(p) X + diag(penalty)) X' g``: the
        residuals and the slopes of a weighted regression on the terms. The `control_samples` are
        the rows whose means make the target, which the jackknife needs.
        """
        centred = grad_logs - grad_logs.sum(axis=1, keepdims=True) * self.masses
        slopes = centred @ self.terms @ self.fit.inverse_hessian
        fitted = slopes @ self.terms.T
        fitted -= (fitted @ self.masses)[:, None]
        residuals = centred - fitted * self.masses
        if leverage:
            sample = Weighted(self.rows, self.masses, self.terms)
            leverage.add_calibration(residuals.T, sample, self.fit.inverse_hessian, control_samples)
        return residuals, slopes

    def linearised_at(self, masses: Array) -> "Calibration":
        """A copy whose `backward` is taken at other masses than the solution's."""
        moved = copy(self)
        centred = (self.terms - masses @ self.terms) * np.sqrt(masses)[:, None]
        inverse = np.linalg.pinv(centred.T @ centred + np.diag(self.penalty), hermitian=True)
        moved.masses, moved.fit = masses, self.fit._replace(inverse_hessian=inverse)
        return moved


class Adjustment(ABC):
    """A calibration of one sample's weights that keeps their total over the rows `before`.

    Arrays of weights run over all rows of the survey data, and are zero outside the sample.
    `normals` are the sampling error of published figures, as independent standard normals.
    """

    calibration: Calibration

    def __init__(self, before: Array, weight: Array) -> None:
        self._before, self._size = before, len(weight)
        self._total = weight[before].sum()
        self._shares = weight[before] / self._total

    @abstractmethod
    def _target(self, weights: Tensor, normals: Tensor) -> Tensor:
        """The terms' target means, for one vector of weights, a batch or a graph."""

    @abstractmethod
    def _backward_target(self, grad_target: Array) -> tuple[Array | float, Array | None]:
        """Gradients in the log weights of the rows `before`, and in the normals if they matter."""

    def _control_samples(self) -> list[Weighted]:
        return []

    @property
    def weight(self) -> Array:
        """The adjusted weights."""
        weight = np.zeros(self._size)
        weight[self.calibration.rows] = self._total * self.calibration.masses
        return weight

    def redraw(self, weights: Tensor, normals: Tensor) -> Tensor:
        """The adjusted weights for other starting weights: a NumPy batch, or one as a graph."""
        rows, total = self.calibration.rows, weights[..., self._before].sum(axis=-1, keepdims=True)
        masses = self.calibration.redraw(weights[..., rows], self._target(weights, normals))
        if not isinstance(weights, np.ndarray):
            import pytensor.tensor as pt

            return pt.zeros(self._size)[rows].set(total * masses)
        adjusted = np.zeros(weights.shape)
        adjusted[:, rows] = total * masses
        return adjusted

    def backward(self, grad_logs: Array, leverage: Jackknife | None) -> tuple[Array, Array | None]:
        """Gradients in the log starting weights and in the normals, from those in the log result.

        A starting weight acts three times: as its row's seed, through the target, and through the
        total that is kept.
        """
        rows = self.calibration.rows
        grad_seed, grad_target = self.calibration.backward(
            grad_logs[:, rows], leverage, self._control_samples()
        )
        through_target, grad_normals = self._backward_target(grad_target)
        through_total = np.outer(grad_logs[:, rows].sum(axis=1), self._shares)
        grad_before = np.zeros(grad_logs.shape)
        grad_before[:, self._before] = through_target + through_total
        grad_before[:, rows] += grad_seed
        return grad_before, grad_normals


class MarginCalibration(Adjustment):
    """Calibrates a fresh sample to the published figures of its wave.

    Figures with the covariance V meet a sample of n under the ridge penalty n V. That leaves the
    sample's means at the average of the two sources, weighted by their precision.
    """

    def __init__(
        self,
        label: str,
        rows: Array,
        values: Points,
        figures: Figures,
        weight: Array,
        normals: Array,
    ) -> None:
        super().__init__(rows, weight)
        self._figures = figures
        terms = np.column_stack(figures.terms(values))
        scale = np.maximum(np.sqrt((terms**2).mean(axis=0)), 1e-300)
        slopes = figures.slopes / scale
        variances, axes = np.linalg.eigh(slopes.T @ slopes)
        #: Takes the terms to combinations whose published errors are uncorrelated.
        self._basis = axes / scale[:, None]
        penalty = figures.sample_size * np.maximum(variances, 0)
        target = self._target(weight, normals)
        self.calibration = Calibration(
            rows, terms @ self._basis, weight[rows], target, penalty, tol=1e-12
        )
        if not self.calibration.solved:
            raise SupportError(
                f"No weights on {label} match the published {listing(figures.names, 8)} at once. "
                "Check that both measure them alike, merge levels, or give fewer margins."
            )

    def _target(self, weights: Tensor, normals: Tensor) -> Tensor:
        return self._figures.targets(normals) @ self._basis

    def _backward_target(self, grad_target: Array) -> tuple[float, Array]:
        return 0.0, grad_target @ (self._figures.slopes @ self._basis).T


@dataclass(frozen=True)
class ItemNonresponse:
    """What `SurveyData` must know of the rows that skipped a question."""

    #: The last wave in which a row was interviewed, with complete answers in all before it.
    last_asked: Array
    #: For each column, the rows that have a value.
    known: Mapping[str, Array]
    #: For each sample with incomplete cases, the columns that some of those answered.
    predictors: Mapping[Source, Sequence[str]]

    def take(self, rows: Array) -> "ItemNonresponse":
        known = {name: has_value[rows] for name, has_value in self.known.items()}
        return replace(self, last_asked=self.last_asked[rows], known=known)


def main_effects(name: str, values: Array, known: Array, labels: Sequence[Any]) -> dict[str, Array]:
    """Level indicators, or the value and a spline. They are NaN for the rows without a value."""
    if labels:
        terms = {f"{name}={labels[level]}": values == level for level in np.unique(values[known])}
    else:
        knots = np.quantile(
            values[known],
            [1 / 3, 2 / 3] if len(values) >= thresholds.SPLINE_OF_SKIPPING_FROM else [],
        )
        terms = {name: values} | {f"min({name}, {x:g})": np.minimum(values, x) for x in knots}
    return {key: np.where(known, x, np.nan) for key, x in terms.items()}


def _imputed(terms: Array, shares: Array) -> Array:
    """The terms with blanks filled in, so that their means under `shares` are regression estimates.

    A blank is predicted from the terms with fewer blanks, by a regression among all who have the
    term. Their rows also carry their residuals' effect on the predictions, which totals zero and
    gives the right variance.
    """
    blank = np.isnan(terms)
    filled, counts = terms.copy(), blank.sum(axis=0)
    pulls = np.zeros(terms.shape)
    for k in np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]:
        design = np.column_stack([np.ones(len(terms)), filled[:, counts < counts[k]]])
        lacking, known = blank[:, k], ~blank[:, k]
        weighted = design[known].T * shares[known]
        inverse = np.linalg.pinv(weighted @ design[known], 1e-10, hermitian=True)
        fitted = design @ (inverse @ (weighted @ terms[known, k]))
        reach = design[known] @ (inverse @ (shares[lacking] @ design[lacking]))
        filled[lacking, k] = fitted[lacking]
        pulls[known, k] = reach * (terms[known, k] - fitted[known])
    return filled + pulls


class ItemWeighting(Adjustment):
    """Rakes a sample's `complete` cases to all who were `asked`, on the items they answered."""

    def __init__(
        self, label: str, asked: Array, complete: Array, terms: Mapping[str, Array], weight: Array
    ) -> None:
        super().__init__(asked, weight)
        positions = np.searchsorted(asked, complete)
        standardised, penalty = self._usable_terms(label, terms, positions)
        #: Among all who were asked, with blanks filled in. Their means are the target.
        self._imputed_terms = _imputed(standardised, self._shares)
        target = self._shares @ self._imputed_terms
        self.calibration = Calibration(
            complete, standardised[positions], weight[complete], target, penalty, tol=1e-11
        )
        if not self.calibration.solved:
            raise _unmatched(label, "The means of what the others answered are out of reach")

    def _usable_terms(
        self, label: str, terms: Mapping[str, Array], complete: Array
    ) -> tuple[Array, Array]:
        """The standardised terms that vary among the complete cases, and each one's penalty."""
        columns, penalty = [], []
        for name, values in terms.items():
            observed = values[complete]
            usual = np.median(observed)
            if np.ptp(observed) > 0:
                centre, scale = mean_and_sd(observed, self._shares[complete])
                columns.append((values - centre) / scale)
                is_rare = (observed != usual).sum() < thresholds.FEW_COMPLETE_CASES
                penalty.append(1 / len(complete) if is_rare else 0.0)
            elif self._shares @ (np.abs(values - usual) > 0.5) > thresholds.UNMATCHED_SHARE:
                raise _unmatched(label, f"They do not vary in {listing([name])}, as the others do")
        return np.reshape(columns, (-1, len(self._before))).T, np.array(penalty)

    def _target(self, weights: Tensor, normals: Tensor) -> Tensor:
        asked = weights[..., self._before]
        return asked @ self._imputed_terms / asked.sum(axis=-1, keepdims=True)

    def _backward_target(self, grad_target: Array) -> tuple[Array, None]:
        fitted = grad_target @ self._imputed_terms.T
        return self._shares * (fitted - (fitted @ self._shares)[:, None]), None

    def _control_samples(self) -> list[Weighted]:
        return [Weighted(self._before, self._shares, self._imputed_terms)]


def _unmatched(label: str, cause: str) -> SupportError:
    return SupportError(
        f"The complete cases of {label} cannot be weighted to all of its units. {cause}. If a "
        "question was not put to some group, drop that group; or use imputation=."
    )
