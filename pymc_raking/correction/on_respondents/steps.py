"""One sample's weights, raked to the means of samples that were raked before it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_raking._arrays import mean_and_sd
from pymc_raking._types import Array, Tensor
from pymc_raking.correction.on_respondents.screening import screen
from pymc_raking.correction.on_respondents.terms import Priority, Term
from pymc_raking.data.sample import Sample
from pymc_raking.raking import status
from pymc_raking.raking.calibration.arrays import Solution, Stopping, calibrated, solve_calibration
from pymc_raking.raking.calibration.nearby import calibrate_nearby

#: The prior sd of a shrunk term's effect on the log weight: for one sd of the term, and for its
#: most extreme value, whichever is the tighter.
_PRIOR_SD, _PRIOR_SD_AT_EXTREME = 0.1, 1.0
#: A level is balanced exactly if it has this many respondents, or this share of either sample.
_COMMON_COUNT, _COMMON_SHARE = 10, 0.02
_STOPPING = Stopping(tol=1e-11)


class Margin(NamedTuple):
    """Some of a step's terms, and the earlier step whose means they are to have."""

    step: "Step"
    columns: Array
    #: The terms on that step's rows.
    terms: Array


class Pulled(NamedTuple):
    """Cotangents of some samples' design weights, and of earlier steps' log masses."""

    of_weights: dict[str, Array]
    of_log_masses: list[tuple["Step", Array]]


class Step:
    """`guides` has, for each wave whose terms count, the step that stands for the population.

    Without guides the sample is taken as it is. It starts from the raking factors of the `carried`
    step, whose rows include its own.
    """

    #: The terms in use, standardised on this sample, and which are balanced exactly.
    terms: Array
    exact: Array

    def __init__(
        self,
        sample: Sample,
        source: str,
        terms: Sequence[Term],
        guides: Mapping[int, "Step"],
        carried: "Step | None" = None,
    ) -> None:
        own = sample.sources[source]
        self.source, self.rows, self.weight = source, own.index, own.weight
        self.guides, self.carried = guides, carried
        self.design_shares = self.weight / self.weight.sum()
        self._start = np.zeros(len(self.rows))
        if carried:
            self._positions = np.searchsorted(carried.rows, self.rows)
            self._start = carried.log_ratio[self._positions]
        self._tilt(self._start)
        self.shares = self.masses
        self._units = self.weight**2 / own.squared_weight
        kept, centre, scale = self._select(terms, guides)
        self.names = np.array([term.name for term in kept], object)
        self.waves = np.array([term.wave for term in kept], int)

        self.margins, extreme = [], np.abs(self.terms).max(axis=0)
        for wave, guide in guides.items():
            columns = np.flatnonzero(self.waves == wave)
            on_guide = _matrix([kept[k] for k in columns], guide.rows)
            on_guide = (on_guide - centre[columns]) / scale[columns]
            extreme[columns] = np.maximum(extreme[columns], np.abs(on_guide).max(axis=0))
            self.margins.append(Margin(guide, columns, on_guide))
        precision = np.maximum(_PRIOR_SD**-2, (extreme / _PRIOR_SD_AT_EXTREME) ** 2)
        ridge = precision / own.effective_size

        essential = np.array([term.priority == Priority.ALWAYS for term in kept], bool)
        #: Where the exact terms are out of reach, all but the essential ones are shrunk.
        self._relaxed = np.where(essential, 0, ridge)
        self._solve(np.where(self.exact, 0, ridge))
        if not self.solved and (essential != self.exact).any():
            self.exact = essential
            self._solve(self._relaxed)

    def _select(
        self, terms: Sequence[Term], guides: Mapping[int, "Step"]
    ) -> tuple[list[Term], Array, Array]:
        """Set `terms` and `exact`. Returns those kept, with their means and sds."""
        usable = [
            self._unless_rare(term, guides[term.wave])
            for term in terms
            if term.wave in guides and _varies(term, self.rows, guides[term.wave].rows)
        ]
        usable.sort(key=lambda term: term.priority)
        matrix = _matrix(usable, self.rows)
        centre, scale = mean_and_sd(matrix, self.shares)
        scale[scale == 0] = 1
        matrix -= centre
        matrix /= scale
        exact, shrunk = screen(matrix, [term.priority for term in usable], self.shares, self._units)
        kept = np.flatnonzero(exact | shrunk)
        self.terms, self.exact = matrix[:, kept], exact[kept]
        return [usable[k] for k in kept], centre[kept], scale[kept]

    def _unless_rare(self, term: Term, guide: "Step") -> Term:
        if term.priority != Priority.UNLESS_RARE:
            return term
        members = term.values[self.rows]
        share = max(self.shares @ members, guide.masses @ term.values[guide.rows])
        common = share >= _COMMON_SHARE or self._units @ members >= _COMMON_COUNT
        return term._replace(priority=Priority.ALWAYS if common else Priority.NEVER)

    def _solve(self, penalty: Array) -> None:
        self.penalty = penalty
        self.solution = Solution(np.empty(0), np.empty((0, 0)), np.zeros(status.REPORT_SIZE))
        if len(self.names):
            target = self.target({margin.step: margin.step.masses for margin in self.margins})
            problem = self.terms, self.shares, target, self.penalty
            self.solution = solve_calibration(problem, _STOPPING, strict=False)
            self._tilt(self._start + self.terms @ self.solution.coefficients)

    def _tilt(self, logs: Array) -> None:
        """Set `masses`, and the log of their ratio to the design's shares."""
        logs = logs - logs.max()
        self.log_ratio = logs - np.log(self.design_shares @ np.exp(logs))
        self.masses = self.design_shares * np.exp(self.log_ratio)

    @property
    def solved(self) -> bool:
        return bool(self.solution.report[status.STATUS] == status.OK)

    def target(self, masses: Mapping["Step", Array]) -> Array:
        """The terms' means under the earlier steps' masses, which may be batches."""
        batch = masses[self.margins[0].step].shape[:-1]
        means = np.empty((*batch, len(self.names)))
        for step, columns, terms in self.margins:
            means[..., columns] = masses[step] @ terms
        return means

    def _starting_weights(self, by_source: Mapping[str, Any], earlier: Mapping["Step", Any]) -> Any:
        if not self.carried:
            return by_source[self.source]
        before = by_source[self.carried.source]
        factors = earlier[self.carried] / (before + (before <= 0))
        return by_source[self.source] * factors[..., self._positions]

    def redraw(self, by_source: Mapping[str, Array], earlier: Mapping["Step", Array]) -> Array:
        """The masses for each draw of the samples' design weights."""
        weights = self._starting_weights(by_source, earlier)
        if not len(self.names):
            return weights / weights.sum(axis=1, keepdims=True)
        target = self.target(earlier)
        masses = calibrate_nearby(self.terms, weights, target, self.penalty, self.solution)
        if (self._relaxed != self.penalty).any():
            for draw in np.flatnonzero(np.isnan(masses[:, 0])):
                masses[draw] = calibrated(self.terms, weights[draw], target[draw], self._relaxed)
        return masses

    def symbolic(self, by_source: Mapping[str, Tensor], earlier: Mapping["Step", Tensor]) -> Any:
        """`redraw` as a graph of one draw, through the Op."""
        import pytensor.tensor as pt

        from pymc_raking.raking.calibration.op import calibrate

        weights = self._starting_weights(by_source, earlier)
        if not len(self.names):
            return weights / weights.sum()
        margins = [margin for margin in self.margins if len(margin.columns)]
        means = pt.concatenate([earlier[margin.step] @ margin.terms for margin in margins])
        order = np.argsort(np.concatenate([margin.columns for margin in margins]))
        return calibrate(self.terms, weights, means[order], penalty=self.penalty)

    def pull(self, of_logs: Array) -> "Pulled":
        """From cotangents of the log masses to those of all that they were made from."""
        of_logs = of_logs - of_logs.sum(axis=1, keepdims=True) * self.masses
        of_target = of_logs @ self.terms @ self.solution.inverse_hessian
        fitted = of_target @ self.terms.T
        fitted -= (fitted @ self.masses)[:, None]
        earlier = [
            (step, of_target[:, columns] @ terms.T * step.masses)
            for step, columns, terms in self.margins
        ]
        of_start = of_logs - fitted * self.masses
        by_source = {self.source: of_start / self.weight}
        if self.carried:
            of_factors = np.zeros((len(of_start), len(self.carried.rows)))
            of_factors[:, self._positions] = of_start
            earlier.append((self.carried, of_factors))
            by_source[self.carried.source] = -of_factors / self.carried.weight
        return Pulled(by_source, earlier)


def _matrix(terms: Sequence[Term], rows: Array) -> Array:
    matrix = np.empty((len(terms), len(rows)))
    for k, term in enumerate(terms):
        matrix[k] = term.values[rows]
    return matrix.T


def _varies(term: Term, rows: Array, guide_rows: Array) -> bool:
    """A term that must be met counts even if only the guide varies in it, so that it fails."""
    values = term.values[np.r_[rows, guide_rows] if term.priority == Priority.ALWAYS else rows]
    return bool(values.max() != values.min())
