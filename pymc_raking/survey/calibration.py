"""Rake each sample's complete cases to all of its units, on what they did answer.

Calibrate a fresh sample to the published figures of its wave.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, Tensor, mean_and_sd
from pymc_raking.errors import SupportError, listing
from pymc_raking.raking import status
from pymc_raking.raking.calibration import Stopping, calibrate_nearby, solve_calibration
from pymc_raking.survey.design import NOISE_SD
from pymc_raking.survey.figures import Figures
from pymc_raking.survey.leverage import Jackknife, Weighted
from pymc_raking.survey.sources import Source


@dataclass(frozen=True)
class ItemNonresponse:
    """What a `SurveyData` must know of the rows that skipped a question."""

    #: The last wave in which a row was interviewed, with complete answers in all before it.
    last_asked: Array
    #: For each column, the rows that have a value.
    known: Mapping[str, Array]
    #: For each sample with incomplete cases, the columns that some of those answered.
    predictors: Mapping[Source, Sequence[str]]

    def take(self, rows: Array) -> "ItemNonresponse":
        known = {name: own[rows] for name, own in self.known.items()}
        return replace(self, last_asked=self.last_asked[rows], known=known)


def main_effects(name: str, values: Array, known: Array, labels: Sequence[Any]) -> dict[str, Array]:
    """Level indicators, or the value and a spline. They are NaN for the rows without a value."""
    if labels:
        terms = {f"{name}={labels[level]}": values == level for level in np.unique(values[known])}
    else:
        knots = np.quantile(
            values[known], [1 / 3, 2 / 3] * (len(values) >= thresholds.SPLINE_OF_SKIPPING_FROM)
        )
        terms = {name: values} | {f"min({name}, {x:g})": np.minimum(values, x) for x in knots}
    return {key: np.where(known, x, np.nan) for key, x in terms.items()}


def _imputed(terms: Array, shares: Array) -> Array:
    """Columns whose means under the `shares` are regression estimates of the terms' means.

    A blank is predicted from the terms with fewer blanks, by all who have the term. Those carry
    their residuals' pull on the predictions too, which totals zero and gives the right variance.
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


class Adjusted(Protocol):
    """One sample's weights after an adjustment of the design's."""

    weight: Array

    def backward(self, grad_logs: Array, leverage: Jackknife | None, /) -> Array: ...

    def redraw(self, before: Array, /) -> Array: ...

    def symbolic(self, before: Tensor, /) -> Tensor: ...


class ItemWeights:
    """One sample's complete cases, weighted up to all who were `asked`, whose total they keep.

    Those are rows of the `earlier` sample, and start from its weights, or else from the design's.
    Arrays of weights run over all rows.
    """

    def __init__(
        self,
        label: str,
        asked: Array,
        complete: Array,
        terms: Mapping[str, Array],
        design_weight: Array,
        earlier: "Adjusted | None",
    ) -> None:
        self._asked, self._complete, self._earlier = asked, complete, earlier
        self._inner = np.searchsorted(asked, complete)
        self.weight = np.zeros(len(design_weight))
        before = (earlier.weight if earlier else design_weight)[asked]
        self._shares, own = before / before.sum(), before[self._inner]
        standardised, self._penalty = self._usable(label, terms)
        #: The complete cases' terms are to have the means that these have among all.
        self._own_terms, self._terms = (
            standardised[self._inner],
            _imputed(standardised, self._shares),
        )
        self._masses = own / own.sum()
        if len(self._penalty):
            problem = self._own_terms, own, self._shares @ self._terms, self._penalty
            self._solution = solve_calibration(problem, Stopping(tol=1e-11), strict=False)
            if self._solution.report[status.STATUS] != status.OK:
                raise _unmatched(label, "The means of what the others answered are out of reach")
            logs = self._own_terms @ self._solution.coefficients
            self._masses = own * np.exp(logs - logs.max())
            self._masses /= self._masses.sum()
        self.weight[complete] = before.sum() * self._masses

    def _usable(self, label: str, terms: Mapping[str, Array]) -> tuple[Array, Array]:
        """The standardised terms that vary among the complete cases, and each one's penalty."""
        columns, penalty, cases = [], [], len(self._inner)
        for name, values in terms.items():
            own = values[self._inner]
            usual = np.median(own)
            if np.ptp(own) > 0:
                centre, scale = mean_and_sd(own, self._shares[self._inner])
                columns.append((values - centre) / scale)
                penalty.append(((own != usual).sum() < thresholds.FEW_COMPLETE_CASES) / cases)
            elif self._shares @ (np.abs(values - usual) > 0.5) > thresholds.UNMATCHED_SHARE:
                raise _unmatched(label, f"They do not vary in {listing([name])}, as the others do")
        return np.reshape(columns, (-1, len(self._asked))).T, np.array(penalty)

    def backward(self, grad_logs: Array, leverage: Jackknife | None) -> Array:
        """From cotangents of these log weights to those of the design's; a column for each."""
        own = grad_logs[self._complete]
        total = own.sum(axis=0)
        own = own - np.outer(self._masses, total)
        grad_asked = np.outer(self._shares, total)
        if len(self._penalty):
            terms = self._own_terms
            slopes = self._solution.inverse_hessian @ (terms.T @ own)
            among_all, among_complete = self._terms @ slopes, terms @ slopes
            grad_asked += self._shares[:, None] * (among_all - self._shares @ among_all)
            own -= self._masses[:, None] * (among_complete - self._masses @ among_complete)
            if leverage:
                cases = Weighted(self._complete, self._masses, terms)
                asked = Weighted(self._asked, self._shares, self._terms)
                leverage.add_calibration(own, cases, self._solution.inverse_hessian, [asked])
        grad_asked[self._inner] += own
        grad_before = np.zeros(grad_logs.shape)
        grad_before[self._asked] = grad_asked
        return self._earlier.backward(grad_before, leverage) if self._earlier else grad_before

    def redraw(self, before: Array) -> Array:
        """The weights for each of a batch of those that it starts from."""
        asked, weights = before[:, self._asked], np.zeros(before.shape)
        total, own = asked.sum(axis=1, keepdims=True), asked[:, self._inner]
        masses = own / own.sum(axis=1, keepdims=True)
        if len(self._penalty):
            problem = self._own_terms, own, asked @ self._terms / total, self._penalty
            masses = calibrate_nearby(*problem, self._solution)
        weights[:, self._complete] = total * masses
        return weights

    def symbolic(self, before: Tensor) -> Tensor:
        """`redraw` as a graph of one draw, through the Op."""
        import pytensor.tensor as pt

        from pymc_raking.raking.calibration_op import calibrate

        asked, own = before[self._asked], before[self._complete]
        masses = own / own.sum()
        if len(self._penalty):
            target = asked @ self._terms / asked.sum()
            masses = calibrate(self._own_terms, own, target, penalty=self._penalty)
        return pt.zeros(len(self.weight))[self._complete].set(asked.sum() * masses)


def _unmatched(label: str, cause: str) -> SupportError:
    return SupportError(
        f"The complete cases of {label} cannot be weighted to all of its units. {cause}. If a "
        "question was not put to some group, drop that group; or use imputation=."
    )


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

    def backward(self, grad_logs: Array, leverage: Jackknife | None) -> Array:
        total = grad_logs[self._rows].sum(axis=0)
        own = grad_logs[self._rows] - np.outer(self._masses, total)
        grad_targets = self._solution.inverse_hessian @ (self._terms.T @ own)
        fitted = self._terms @ grad_targets
        own -= self._masses[:, None] * (fitted - self._masses @ fitted)
        if leverage:
            people = Weighted(self._rows, self._masses, self._terms)
            leverage.add_calibration(own, people, self._solution.inverse_hessian)
        grad_before = np.zeros(grad_logs.shape)
        grad_before[self._rows] = own + np.outer(self._shares, total)
        grad_design, slopes = (
            self._earlier.backward(grad_before, leverage),
            self._figures.slopes @ self._basis,
        )
        grad_design[len(grad_design) - len(slopes) :] += slopes @ grad_targets / NOISE_SD
        return grad_design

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
