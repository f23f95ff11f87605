"""The steps of `Empirical`: each calibrates one sample to samples that were calibrated before it.

A `Step` chooses which balance terms it can meet exactly, and shrinks the others. `FreshStep` is the
step of a refreshment sample, and `LogitStep` the stayers' under the logit link. A `RakingChain`
runs them forwards for new weights, and backwards for the influence function.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor, as_view, mean_and_sd
from pymc_raking.correction.empirical_terms import Priority, Term, screen
from pymc_raking.correction.plug_in import Influence, LeverageCorrection
from pymc_raking.correction.support import logit_ruled_out
from pymc_raking.errors import SupportError
from pymc_raking.survey.calibration import Calibration
from pymc_raking.survey.data import SurveyData, exact_respondents
from pymc_raking.survey.leverage import EstimandLeverage, Jackknife, Weighted
from pymc_raking.survey.sources import PUBLISHED, Newcomers, Source

#: In place of a wave, for the terms whose means are published.
_PUBLISHED = -1


class Margin(NamedTuple):
    """Some of a step's terms, and the earlier step whose means they are to have."""

    step: "Step"
    columns: Array
    #: The terms on that step's rows.
    terms: Array


class Interactions(NamedTuple):
    """The fixed part of the log probability of staying, ``deltas @ values``."""

    deltas: Array
    #: A row for each delta, on the step's rows.
    values: Array

    def beyond(self, terms: Array) -> "Interactions":
        """The interactions less the part that raking undoes anyway, which could overflow."""
        design = np.column_stack([np.ones(len(terms)), terms])
        return self._replace(
            values=self.values - (design @ np.linalg.lstsq(design, self.values.T)[0]).T
        )


class StepGradients(NamedTuple):
    """Gradients in some samples' design weights, and in earlier steps' log masses."""

    grad_weights: dict[Source, Array]
    grad_log_masses: list[tuple["Step", Array]]


class Step:
    """One sample's calibration to its control samples, and to any published figures.

    `control_samples` has, for each wave whose terms count, the step that stands for the population.
    Without any, the sample is taken as it is. The weights start from the raking factors of the
    `previous` step, whose rows include this one's.
    """

    #: The terms in use, standardised on this sample, and which are balanced exactly.
    terms: Array
    exact: Array
    #: The means that raking has to reach, the raking itself, and the population's masses from it.
    goal: Array
    calibration: Calibration
    masses: Array

    def __init__(
        self,
        survey: SurveyData,
        source: Source,
        terms: Sequence[Term],
        control_samples: Mapping[int, "Step"],
        previous: "Step | None" = None,
        interactions: Interactions | None = None,
    ) -> None:
        sample = survey.sources[source]
        self.source, self.rows, self.weight = source, sample.index, sample.weight
        self.control_samples, self.previous = control_samples, previous
        self.design_shares = self.weight / self.weight.sum()
        self.start = self.design_shares
        if previous:
            self._positions = np.searchsorted(previous.rows, self.rows)
            self._scale = survey.sources[previous.source].scale / sample.scale
            by_source = {source: self.weight, previous.source: previous.weight}
            self.start = self.starting_weights(by_source, {previous: previous.masses})
        self.shares = self.start / self.start.sum()
        self._units = self.weight**2 / sample.squared_weight
        self.figures, self._normals = survey.figures_for(source), survey.normals
        if self.figures and source == Newcomers(source.wave):
            self.figures = self.figures.take(
                [bool(control_samples and x.wave) for x in self.figures.members]
            )
        published = [
            Term(f"the published {x.name}", _PUBLISHED, x.term(survey.values), Priority.ALWAYS)
            for x in (self.figures.members if self.figures else ())
        ]
        kept, centre, scale = self._select(published, terms, control_samples)
        self._published = np.arange(len(published))
        self._standardising = centre[self._published], scale[self._published]
        self.names = np.array([term.name for term in kept], object)
        self.waves = np.array([term.wave for term in kept], int)

        self.margins, extreme = [], _extremes(self.terms)
        for wave, control_sample in control_samples.items():
            columns = np.flatnonzero(self.waves == wave)
            on_control = _matrix([kept[k] for k in columns], control_sample.rows)
            on_control -= centre[columns]
            on_control /= scale[columns]
            extreme[columns] = np.maximum(extreme[columns], _extremes(on_control))
            self.margins.append(Margin(control_sample, columns, on_control))
        self.waves[self._published] = source.wave
        precision = np.maximum(
            thresholds.SHRINKING_SD**-2, (extreme / thresholds.SHRINKING_SD_AT_EXTREME) ** 2
        )
        ridge = precision / sample.effective_size * self._ridge_scale()

        essential = np.array([term.priority == Priority.ALWAYS for term in kept], bool)
        self.interactions = interactions and interactions.beyond(self.terms[:, essential])
        #: Where the exact terms are out of reach, all but the essential ones are shrunk.
        self._relaxed = np.where(essential, 0, ridge)
        self._solve(np.where(self.exact, 0, ridge))
        if not self.calibration.solved and (essential != self.exact).any():
            self.exact = essential
            self._solve(self._relaxed)

    def _select(
        self, published: list[Term], terms: Sequence[Term], control_samples: Mapping[int, "Step"]
    ) -> tuple[list[Term], Array, Array]:
        """Set `terms` and `exact`, and return the terms that are kept, with their means and sds."""
        usable = published + [
            self._unless_rare(term, control_samples[term.wave])
            for term in terms
            if term.wave in control_samples
            and _varies(term, self.rows, control_samples[term.wave].rows)
        ]
        usable.sort(key=lambda term: term.priority)
        matrix = _matrix(usable, self.rows)
        centre, scale = mean_and_sd(matrix, self.shares, centre_in_place=True)
        scale[scale == 0] = 1
        matrix /= scale
        exact, shrunk = screen(matrix, [term.priority for term in usable], self.shares, self._units)
        kept = np.flatnonzero(exact | shrunk)
        self.terms, self.exact = matrix[:, as_view(kept)], exact[kept]
        return [usable[k] for k in kept], centre[kept], scale[kept]

    def _unless_rare(self, term: Term, control_sample: "Step") -> Term:
        """Settle the priority of a level's indicator: exact if it is common, and else shrunk."""
        if term.priority != Priority.UNLESS_RARE:
            return term
        members = term.values[self.rows]
        share = max(self.shares @ members, control_sample.masses @ term.values[control_sample.rows])
        common = (
            share >= thresholds.COMMON_SHARE or self._units @ members >= thresholds.COMMON_COUNT
        )
        return term._replace(priority=Priority.ALWAYS if common else Priority.NEVER)

    def _solve(self, penalty: Array) -> None:
        earlier = {margin.step: margin.step.masses for margin in self.margins}
        self.goal = self._goal(self._target(earlier, self._normals, self.start), self.start)
        seed = self._seed(self.shares, None)
        self.calibration = Calibration(self.rows, self.terms, seed, self.goal, penalty, tol=1e-11)
        self.masses = self._mixed(self.calibration.masses, self.start)

    def _seed(self, start: Any, deltas: Any) -> Any:
        """The weights that raking starts from. As in the next two: an array, a batch or a graph."""
        if self.interactions is None:
            return start
        logs = -(self.interactions.deltas if deltas is None else deltas) @ self.interactions.values
        return start * np.exp(logs - logs.max(axis=-1, keepdims=True))

    def _goal(self, target: Any, start: Any) -> Any:
        """The means that raking is to reach."""
        return target

    def _mixed(self, raked: Any, start: Any) -> Any:
        """The population's masses, from the raked ones."""
        return raked

    def _ridge_scale(self) -> float:
        return 1.0

    def with_least_ratio(self, ratio: float) -> "Step | None":
        """A copy with no mass below that multiple of its design share; `None` if none was."""
        least = ratio * self.design_shares
        if not len(self.names) or (self.masses >= least).all():
            return None
        raised, masses = copy(self), np.maximum(self.masses, least)
        raised.masses = masses / masses.sum()
        raised.calibration = self.calibration.linearised_at(raised.masses)
        return raised

    @property
    def log_ratio(self) -> Array:
        """The log of the masses over the shares of the design weight."""
        with np.errstate(divide="ignore"):
            return np.log(self.masses / self.design_shares)

    def _target(self, masses: Mapping["Step", Any], normals: Any, start: Any) -> Any:
        """The terms' target means: an array, a batch or a graph, as `start` is."""
        parts = list(self._means(masses, normals))
        if isinstance(start, np.ndarray):
            means = np.empty((*start.shape[:-1], len(self.names)))
            for columns, part in parts:
                means[..., columns] = part
            return means
        if not parts:
            return np.zeros(0)
        import pytensor.tensor as pt

        order = np.argsort(np.concatenate([columns for columns, _ in parts]))
        return pt.concatenate([part for _, part in parts])[order]

    def _means(self, masses: Mapping["Step", Any], normals: Any) -> Iterator[tuple[Array, Any]]:
        """The target means in parts, each with its terms' positions."""
        if self.figures:
            centre, scale = self._standardising
            yield self._published, (self.figures.targets(normals) - centre) / scale
        for step, columns, terms in self.margins:
            if len(columns):
                yield columns, masses[step] @ terms

    def starting_weights(
        self, by_source: Mapping[Source, Any], earlier: Mapping["Step", Any]
    ) -> Any:
        """The design weights, times the raking factors of any previous step."""
        if not self.previous:
            return by_source[self.source]
        before = by_source[self.previous.source]
        factors = earlier[self.previous] / (before + (before <= 0))
        return by_source[self.source] * factors[..., self._positions] * self._scale

    def redraw(
        self, by_source: Mapping[Source, Tensor], earlier: Mapping["Step", Tensor], deltas: Tensor
    ) -> Tensor:
        """The masses under other weights and deltas: a NumPy batch of them, or one as a graph."""
        start = self.starting_weights(by_source, earlier)
        goal = self._goal(self._target(earlier, by_source.get(PUBLISHED), start), start)
        raked = self.calibration.redraw(self._seed(start, deltas), goal, self._relaxed)
        return self._mixed(raked, start)

    def _backward_raking(self, grad_logs: Array, leverage: Jackknife | None) -> tuple[Array, Array]:
        """Gradients in the log starting weights and in the target, from those in the log masses."""
        return self.calibration.backward(grad_logs, leverage, self._in_goal())

    def _in_goal(self) -> list[Weighted]:
        """The rows whose masses make the goal, for the jackknife."""
        return [Weighted(x.step.rows, x.step.masses, x.terms, x.columns) for x in self.margins]

    def backward(self, grad_logs: Array, leverage: Jackknife | None) -> "StepGradients":
        """From gradients in the log masses to those in all that the masses were made from."""
        grad_start, grad_target = self._backward_raking(grad_logs, leverage)
        gradients = self.backward_start(grad_start)
        gradients.grad_log_masses[:0] = [
            (step, grad_target[:, columns] @ terms.T * step.masses)
            for step, columns, terms in self.margins
        ]
        if self.figures:
            grad_figures = grad_target[:, self._published] / self._standardising[1]
            gradients.grad_weights[PUBLISHED] = grad_figures @ self.figures.slopes.T
        return gradients

    def backward_start(self, grad_start: Array) -> "StepGradients":
        """As `backward`, from gradients in the logs of the `starting_weights`."""
        by_source = {self.source: grad_start / self.weight}
        if not self.previous:
            return StepGradients(by_source, [])
        grad_factors = np.zeros((len(grad_start), len(self.previous.rows)))
        grad_factors[:, self._positions] = grad_start
        by_source[self.previous.source] = -grad_factors / self.previous.weight
        return StepGradients(by_source, [(self.previous, grad_factors)])


class FreshStep(Step):
    """The step of a refreshment sample, which keeps the means of its published figures.

    It was calibrated to those, and raking it to the invariant variables alone would undo that.
    """

    def _goal(self, target: Any, start: Any) -> Any:
        if not self.figures:
            return target
        kept = np.isin(np.arange(len(self.names)), self._published)
        sample_means = start @ self.terms / start.sum(axis=-1, keepdims=True)
        return target * ~kept + sample_means * kept

    def _backward_raking(self, grad_logs: Array, leverage: Jackknife | None) -> tuple[Array, Array]:
        grad_start, grad_target = super()._backward_raking(grad_logs, leverage)
        terms = self.terms[:, self._published]
        grad_start += (
            grad_target[:, self._published] @ (terms - self.shares @ terms).T * self.shares
        )
        grad_target[:, self._published] = 0
        return grad_start, grad_target

    def _in_goal(self) -> list[Weighted]:
        sample = Weighted(self.rows, self.shares, self.terms[:, self._published], self._published)
        return [*super()._in_goal(), sample] if self.figures else super()._in_goal()


def _matrix(terms: Sequence[Term], rows: Array) -> Array:
    matrix = np.empty((len(terms), len(rows)))
    for k, term in enumerate(terms):
        matrix[k] = term.values[as_view(rows)]
    return matrix.T


def _extremes(terms: Array) -> Array:
    return np.maximum(terms.max(axis=0), -terms.min(axis=0))


def _varies(term: Term, rows: Array, control_rows: Array) -> bool:
    """Whether a term varies in a sample or, if it is essential, in the control sample."""
    first = term.values[rows[0]]
    counted = (rows, control_rows) if term.priority == Priority.ALWAYS else (rows,)
    return any((term.values[index] != first).any() for index in (rows[:100], *counted))


_TINY = 1e-12


class LogitStep(Step):
    """The stayers' step under the logit link, which rakes them to stand for the dropouts.

    The starting weights s are the stayers' masses in the population, and total the share who stay.
    With d the share who drop out, raking solves::

        masses = s + d * raked,   raked @ terms = (target - s @ terms) / d
    """

    def _dropping(self, start: Any) -> Any:
        """The share of the population that drops out."""
        return 1 + _TINY - start.sum(axis=-1, keepdims=True)

    def _goal(self, target: Any, start: Any) -> Any:
        return (target - start @ self.terms) / self._dropping(start)

    def _mixed(self, raked: Any, start: Any) -> Any:
        return start + self._dropping(start) * raked

    def _ridge_scale(self) -> float:
        # A coefficient moves only the dropouts' part of a weight, so it may be that much larger.
        return float(self._dropping(self.start)[0])

    def with_least_ratio(self, ratio: float) -> None:
        """There is no such copy, since this link keeps every probability of staying below one."""

    def _in_goal(self) -> list[Weighted]:
        parts = [*super()._in_goal(), Weighted(self.rows, -self.start, self.terms)]
        return [x._replace(masses=x.masses / self._dropping(self.start)) for x in parts]

    def _backward_raking(self, grad_logs: Array, leverage: Jackknife | None) -> tuple[Array, Array]:
        grad_masses, dropping = grad_logs / self.masses, self._dropping(self.start)
        grad_seed, grad_goal = super()._backward_raking(
            grad_masses * dropping * self.calibration.masses, leverage
        )
        grad_target = grad_goal / dropping
        grad_share = grad_target @ self.goal - grad_masses @ self.calibration.masses
        grad_start = grad_masses - grad_target @ self.terms.T + grad_share[:, None]
        return grad_seed + grad_start * self.start, grad_target

    def negative_margins(self, survey: SurveyData) -> Iterator[SupportError]:
        """An error for each level or mean of this wave that leaves the dropouts no distribution."""
        wave = self.source.wave
        if (control_sample := self.control_samples.get(wave)) is None:
            return
        for column in filter(control_sample.source.has, survey.in_waves(wave)):
            stayers, fresh = (
                survey.values[column.name][step.rows] for step in (self, control_sample)
            )
            if column.discrete:
                stay = np.bincount(stayers, self.start, column.size)
                whole = np.bincount(fresh, control_sample.masses, column.size)
                level = int((stay - whole).argmax())
                sets = {f"{column.name}={column.labels[level]!r}": (stay[level], whole[level])}
            else:
                cuts = np.unique(np.quantile(stayers, np.linspace(0, 1, 21), method="lower"))
                sets = {
                    f"{column.name} {sign} {cut:g}": (
                        self.start @ inside(stayers, cut),
                        control_sample.masses @ inside(fresh, cut),
                    )
                    for sign, inside in (("<=", np.less_equal), (">=", np.greater_equal))
                    for cut in cuts
                }
            where, (stay, whole) = max(sets.items(), key=lambda item: item[1][0] - item[1][1])
            if stay > whole:
                yield logit_ruled_out(where, wave, float(stay), float(whole))


class RakingChain:
    """The steps in order. The last one's stayers are the cells, and its masses the result."""

    def __init__(self, survey: SurveyData, steps: Sequence[Step]) -> None:
        self.survey, self.steps = survey, steps
        self.cells = exact_respondents(survey, steps[-1].source)
        self.masses = steps[-1].masses[:, None, None]
        exact = steps[-1].exact
        self.description = (
            f"the stayers themselves, with {exact.sum()} terms balanced exactly and "
            f"{(~exact).sum()} shrunk"
        )

    def redraw(self, multipliers: Tensor, deltas: Tensor = None) -> Tensor:
        """The masses under multipliers on the design weights: a NumPy batch, or one as a graph."""
        masses = self.each_step(self.survey.redrawn(multipliers), deltas)
        return masses[self.steps[-1]][..., None, None]

    def each_step(self, weights: Mapping[Source, Tensor], deltas: Tensor) -> dict[Step, Tensor]:
        """Every step's masses, under these weights of the samples."""
        masses: dict[Step, Tensor] = {}
        for step in self.steps:
            masses[step] = step.redraw(weights, masses, deltas)
        return masses

    def row_influence(
        self,
        grad_logs: Array,
        leverage: Jackknife | None = None,
        others: Sequence[StepGradients] = (),
    ) -> Array:
        """The influence function of ``grad_logs @ log(masses)``, back through all the steps.

        `others` are any gradients of the same quantities that bypass the last step's masses.
        """
        pending = {self.steps[-1]: grad_logs}
        influence = np.zeros((len(self.survey), len(grad_logs)))

        def add(gradients: StepGradients) -> None:
            for source, grad_weights in gradients.grad_weights.items():
                self.survey.add_influence(influence, source, grad_weights.T, leverage)
            for earlier, gradient in gradients.grad_log_masses:
                pending[earlier] = pending.get(earlier, 0) + gradient

        for gradients in others:
            add(gradients)
        for step in reversed(self.steps):
            if step in pending:
                add(step.backward(pending.pop(step), leverage))
        return influence

    def influence(
        self,
        grad_masses: Array,
        correct_leverage: LeverageCorrection,
        others: Sequence[StepGradients] = (),
    ) -> Influence:
        """Each respondent's influence on the linear functions ``(grad_masses * masses).sum()``.

        Where the design has sampling units to leave out, the delete-one jackknife's comes too.
        """
        survey, design, size = self.survey, self.survey.design, len(grad_masses)
        leverage = None
        if design.has_sampling_units:
            leverage = Jackknife(design, survey.weight, survey.squared_weight, size)
        rows = self.row_influence((grad_masses * self.masses).reshape(size, -1), leverage, others)
        # Free masses cannot be misspecified, so their information gives the sandwich.
        model_cov = (rows.T * survey.squared_weight) @ rows
        if leverage is None:
            return Influence(rows, model_cov)
        stayers = EstimandLeverage(leverage, self.steps[-1].rows, self.masses.ravel())
        jackknife = correct_leverage(rows + leverage.added, stayers)
        if not design.is_simple:  # its variance has a factor of its own for a mean's leverage
            jackknife *= 1 - 1 / design.sizes.sum()
        jackknife[design.noise] = rows[design.noise]
        floor_factor = self._floor_factor(grad_masses, jackknife)
        return Influence(rows, model_cov, jackknife, floor_factor=floor_factor)

    def _floor_factor(self, grad_masses: Array, jackknife: Array) -> Array | float:
        """What lifts each standard error to its floor.

        Raking may give influential stayers tiny weights, which understates the variance. The floor
        is the variance with every weight raised to the least that a probability of staying allows.
        """
        survey, (*earlier, last) = self.survey, self.steps
        raised = last.with_least_ratio(survey.stay_rate / thresholds.IMPOSSIBLE_STAYING)
        if raised is None:
            return 1.0
        chain = RakingChain(survey, [*earlier, raised])
        rows = chain.row_influence((grad_masses * chain.masses).reshape(len(grad_masses), -1))
        floor, variance = (np.diag(survey.covariance(x)) for x in (rows, jackknife))
        ratio = np.divide(floor, variance, out=np.ones(len(variance)), where=variance > 0)
        return np.sqrt(np.maximum(ratio, 1))
