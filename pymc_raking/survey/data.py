"""A panel and its refreshment samples as numbers, which is what every later layer works on.

`SurveyData` has a row for each respondent, and `Rows` is one sample within it. `Cells` are the
support of a distribution over all waves: a grid's nodes, or respondents. The last functions count
the people and clusters behind a variance, for its degrees of freedom.
"""

from collections import UserDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, Tensor, as_view, ordered_codes
from pymc_raking.survey.calibration import (
    Adjustment,
    ItemNonresponse,
    ItemWeighting,
    MarginCalibration,
    main_effects,
)
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.design import NOISE_SD, Design
from pymc_raking.survey.figures import Figures, Published
from pymc_raking.survey.leverage import Jackknife
from pymc_raking.survey.sources import (
    PUBLISHED,
    Due,
    Newcomers,
    Source,
    Stayers,
    all_sources,
    panel_in,
)


@dataclass(frozen=True)
class Rows:
    """One sample's rows of the survey data. Its weights average one for each unit."""

    index: Array
    values: Mapping[str, Array]
    weight: Array
    squared_weight: Array
    #: How many units each row stands for.
    count: Array
    #: What the design weights were multiplied by, to average one.
    scale: float

    @property
    def total(self) -> float:
        """The total weight, on the scale of the design weights."""
        return float(self.count.sum() / self.scale)

    @property
    def effective_size(self) -> float:
        """Kish's effective number of units."""
        return float(self.weight.sum() ** 2 / self.squared_weight.sum())

    def every(self, stride: int) -> "Rows":
        """An even subsample."""
        values = {name: x[::stride] for name, x in self.values.items()}
        weight, squared = self.weight[::stride], self.squared_weight[::stride]
        return Rows(self.index[::stride], values, weight, squared, self.count[::stride], self.scale)


@dataclass(frozen=True)
class SurveyData:
    """All samples, with a row for each unit or, once collapsed, for each group of equal units."""

    columns: Mapping[str, Column]
    #: Level codes or numbers; meaningless for a wave in which the row was not observed.
    values: Mapping[str, Array]
    #: The first and the last of the waves in which a row was observed without a break.
    first: Array
    last: Array
    count: Array
    weight: Array
    squared_weight: Array
    design: Design
    #: The waves that have a refreshment sample.
    refreshed: tuple[int, ...]
    #: The user's label of each of the panel's waves, also of any later than this sample's.
    wave_labels: tuple[Any, ...]
    #: Present if complete cases are weighted up to the rows that skipped a question.
    items: ItemNonresponse | None = None
    #: Each row's id, where a user's own code is to see each unit.
    ids: pd.Index | None = None
    #: Any published margins. The design's noise rows are then the last rows, and are in no sample.
    published: Published | None = None
    #: The names of the unit's columns, and last of the wave's, in a long frame.
    key_names: tuple[str, ...] = ("unit", "wave")

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def waves(self) -> tuple[int, ...]:
        """The panel's waves, in order."""
        return tuple(sorted({column.wave for column in self.columns.values()} - {INVARIANT}))

    def in_waves(self, *waves: int) -> list[Column]:
        """The columns of some waves, where wave 0 holds the invariant variables."""
        return [column for wave in waves for column in self.columns.values() if column.wave == wave]

    def named_in(self, wave: int) -> dict[str, Column]:
        """The columns that plain names mean in a wave."""
        return {x.variable: x for x in self.columns.values() if x.timeless or x.wave == wave}

    def asked_again(self, wave: int) -> list[tuple[Column, Column]]:
        """Each variable's columns in the wave before and in this, if all samples have them."""
        before = {x.variable: x for x in self.in_waves(wave - 1)}
        current = (x for x in self.in_waves(wave) if x.variable in before and not x.carried)
        return [(before[x.variable], x) for x in current]

    @cached_property
    def groups(self) -> list[list[Column]]:
        """The invariant columns and then each wave's, with any carried ones apart and after."""
        later = (
            [x for x in self.in_waves(wave) if x.carried == carried]
            for wave in self.waves
            for carried in (False, True)
        )
        return [self.in_waves(INVARIANT), *filter(None, later)]

    def columns_of(self, source: Source) -> list[Column]:
        """The columns that a sample was asked: the invariant ones, and then wave by wave."""
        return [column for column in self.in_waves(INVARIANT, *self.waves) if source.has(column)]

    @cached_property
    def is_complex(self) -> bool:
        """Whether weights, clusters or strata make the likelihood's own variance wrong."""
        weighted = (
            self.is_adjusted or np.ptp((self.weight / self.count)[self.design.people]) > 1e-12
        )
        return not self.design.is_simple or bool(weighted)

    @property
    def stay_rate(self) -> float:
        """The weighted share of wave 1 that stays."""
        return self.stayers.total / self.sources[Newcomers(1)].total

    @property
    def is_ordinal(self) -> bool:
        """Whether all variables are discrete, and the later answers are ordered scales."""
        scales = [x for x in self.in_waves(*self.waves[1:]) if x.size > 2]
        in_order = bool(scales) and all(x.ordered or x.codes for x in scales)
        return in_order and all(x.discrete for x in self.columns.values())

    def figures_for(self, source: Source) -> Figures | None:
        return self.published.figures.get(source) if self.published else None

    @property
    def calibrated(self) -> list[Source]:
        """The fresh samples that are calibrated to published margins."""
        return [x for x in map(Newcomers, self.waves) if self.figures_for(x)]

    @property
    def published_waves(self) -> tuple[int, ...]:
        """The waves in which the stayers are raked straight to published margins."""
        return tuple(wave for wave in self.waves[1:] if self.figures_for(Stayers(wave)))

    @property
    def is_adjusted(self) -> bool:
        """Whether any sample's weights are calibrated, for skipped questions or to margins."""
        return self.items is not None or bool(self.calibrated)

    def with_published(self, published: Published) -> "SurveyData":
        """The data with published margins, and with the design's noise rows for their error."""
        count, size = published.noise.size, len(self)
        longer = self.take(np.r_[np.arange(size), np.zeros(count, int)])
        filling = {"first": 0, "last": self.waves[-1], "count": NOISE_SD**-2, "weight": 1.0}
        per_row = {
            name: np.r_[getattr(self, name), np.full(count, value)]
            for name, value in (filling | {"squared_weight": NOISE_SD**2}).items()
        }
        design = self.design.with_noise_rows(count)
        return replace(longer, design=design, ids=self.ids, published=published, **per_row)

    @property
    def normals(self) -> Array:
        """The error of the published margins in standard units: zero, except in a replicate."""
        return self.design.normals(self.weight)

    @cached_property
    def _adjustments(self) -> dict[Source, list[Adjustment]]:
        """Each sample's calibrations in order. Stayers' start from those of the wave before."""
        found: dict[Source, list[Adjustment]] = {}
        items = self.items or ItemNonresponse(self.last, {}, {})
        for source in all_sources(self.waves[-1]):
            asked = np.flatnonzero(source.members(self.first, self.last_asked))
            complete = np.flatnonzero(source.members(self.first, self.last))
            if not len(complete):
                continue
            terms: dict[str, Array] = {}
            for name in items.predictors.get(source, ()):
                values, known = self.values[name][asked], items.known[name][asked]
                terms |= main_effects(name, values, known, self.columns[name].labels)
            label, figures = source.description, self.figures_for(source)
            weight = found[source.drawn_from][-1].weight if source.drawn_from else self.weight
            chain: list[Adjustment] = [ItemWeighting(label, asked, complete, terms, weight)]
            if figures and source in self.calibrated:
                answers = {name: x[complete] for name, x in self.values.items()}
                chain.append(
                    MarginCalibration(
                        label, complete, answers, figures, chain[0].weight, self.normals
                    )
                )
            found[source] = chain
        return found

    @cached_property
    def sources(self) -> dict[Source, Rows]:
        """The rows of each sample that has any."""
        found = {}
        for source in all_sources(self.waves[-1]):
            index = np.flatnonzero(source.members(self.first, self.last))
            if len(index):
                names = [column.name for column in self.columns_of(source)]
                values = {name: self.values[name][as_view(index)] for name in names}
                count = self.count[index]
                weight = (self._adjustments[source][-1] if self.is_adjusted else self).weight[index]
                scale = count.sum() / weight.sum()
                squared = self.squared_weight[index] * (scale * weight / self.weight[index]) ** 2
                found[source] = Rows(index, values, weight * scale, squared, count, scale)
        for wave in (wave for wave in self.waves[1:] if panel_in(wave - 1) in found):
            due = found[panel_in(wave - 1)]
            stays = {self.staying_column(wave).name: 1 * (self.last_asked[due.index] >= wave)}
            found[Due(wave)] = replace(due, values={**due.values, **stays})
        return found

    @property
    def last_asked(self) -> Array:
        """As `last`, but counting an interview with a skipped question that is weighted for."""
        return self.items.last_asked if self.items else self.last

    def staying_column(self, wave: int) -> Column:
        """A 0/1 column for whether a unit stays for a wave, under a name that no variable has."""
        variable = "stays"
        while f"{variable}_{wave}" in self.columns:
            variable += "_"
        return Column(variable, wave, (0, 1))

    def anyone_drops_out(self, wave: int) -> bool:
        return not self.sources[Due(wave)].values[self.staying_column(wave).name].all()

    @property
    def stayers(self) -> Rows:
        """The panel's members who answered in every wave."""
        return self.sources[Stayers(self.waves[-1])]

    def redrawn(self, multipliers: Tensor) -> dict[Source, Tensor]:
        """Each sample's weights under multipliers on the rows: a NumPy batch, or one as a graph.

        Under `PUBLISHED` are the standard normals of the margins' sampling error.
        """
        samples = {name: rows for name, rows in self.sources.items() if name.weighted_as == name}
        noise = {}
        if self.published:
            noise[PUBLISHED] = self.design.normals(multipliers * self.weight)
        if not self.is_adjusted:
            return {k: multipliers[..., x.index] * x.weight for k, x in samples.items()} | noise
        weights: dict[Source | None, Tensor] = {None: multipliers * self.weight}
        for source, chain in self._adjustments.items():
            weights[source] = weights[source.drawn_from]
            for adjustment in chain:
                weights[source] = adjustment.redraw(weights[source], noise.get(PUBLISHED))
        return {name: weights[name][..., x.index] * x.scale for name, x in samples.items()} | noise

    def add_influence(
        self,
        influence: Array,
        source: Source,
        grad_weights: Array,
        leverage: Jackknife | None = None,
    ) -> None:
        """Add to an influence function the part that goes through one sample's `Rows.weight`.

        `grad_weights` is the gradient in those weights, with a column for each quantity. The chain
        rule takes it back through the sample's adjustments to the design weights.
        """
        if source == PUBLISHED:
            influence[self.design.noise] += grad_weights / NOISE_SD
            return
        rows = self.sources[source]
        if not self.is_adjusted:
            influence[rows.index] += rows.scale * grad_weights
            return
        grad_logs = np.zeros(influence.shape[::-1])
        grad_logs[:, rows.index] = grad_weights.T * rows.weight
        sample: Source | None = source.weighted_as
        while sample:
            for adjustment in reversed(self._adjustments[sample]):
                grad_logs, grad_normals = adjustment.backward(grad_logs, leverage)
                if grad_normals is not None:
                    self.add_influence(influence, PUBLISHED, grad_normals.T)
            sample = sample.drawn_from
        influence += grad_logs.T / self.weight[:, None]

    def covariance(self, scores: Array) -> Array:
        """Design-based variance of the weighted total of per-row scores."""
        return self.design.covariance(scores, self.weight, self.squared_weight)

    def unclustered(self) -> "SurveyData":
        """The data with their weights, but as if they had no clusters, strata or replicates."""
        simple = Design.from_labels(len(self), None, None, "error")
        return replace(self, design=replace(simple, noise_rows=self.design.noise_rows))

    def take(self, rows: Array) -> "SurveyData":
        values = {name: column[rows] for name, column in self.values.items()}
        per_row = {
            name: getattr(self, name)[rows]
            for name in ("first", "last", "count", "weight", "squared_weight")
        }
        items = self.items and self.items.take(rows)
        return replace(
            self, values=values, design=self.design.take(rows), items=items, ids=None, **per_row
        )

    def resample(self, rng: np.random.Generator) -> "SurveyData":
        """A bootstrap replicate of data that are not collapsed."""
        return self.reweighted(self.design.resample(self.first, rng))

    def reweighted(self, multipliers: Array) -> "SurveyData":
        weight = self.weight * multipliers
        return replace(self, weight=weight, squared_weight=weight**2).take(np.flatnonzero(weight))

    def collapse(self) -> tuple["SurveyData", Array]:
        """Discrete data as counts; also returns the new row of each old one."""
        if (
            self.items
            or self.published
            or not all(column.discrete for column in self.columns.values())
        ):
            return self, np.arange(len(self))
        group, example = group_rows(
            [self.first, -self.last, self.design.groups, *self.values.values()]
        )
        sums = (np.bincount(group, x) for x in (self.count, self.weight, self.squared_weight))
        count, weight, squared = sums
        return replace(
            self.take(example), count=count, weight=weight, squared_weight=squared
        ), group


@dataclass(frozen=True)
class Respondents:
    """One imputation's survey data: with a row for each unit, and collapsed to counts."""

    ids: pd.Index
    units: SurveyData
    survey: SurveyData
    row_of_unit: Array

    def uncollapsed(self) -> "Respondents":
        units = replace(self.units, ids=self.ids)
        return Respondents(self.ids, units, units, np.arange(len(units)))


def each_unit(count: Array) -> Array | slice:
    """An index that takes each row once for every unit that it stands for."""
    return (
        slice(None) if (count == 1).all() else np.repeat(np.arange(len(count)), count.astype(int))
    )


def _renumbered(group: Array) -> tuple[Array, int]:
    """Whole numbers in the same order but without gaps, and how many there are."""
    codes = ordered_codes(group)[0]
    used = np.bincount(codes) > 0
    return (np.cumsum(used) - 1).take(codes), int(used.sum())


def group_rows(keys: Iterable[Array]) -> tuple[Array, Array]:
    """Number the distinct combinations of `keys` in sorted order, and give one row of each."""
    group, size = np.zeros(1, np.int64), 1
    for key in keys:
        codes, count = ordered_codes(key)
        if size * count > 2**62:
            group, size = _renumbered(group)
        if size == 1:
            group, size = codes.astype(np.int64), count
        elif count > 1:
            group *= count
            group += codes
            size *= count
    group = _renumbered(group)[0]
    example = np.empty(group.max() + 1, int)
    example[group] = np.arange(len(group))
    return group, example


@dataclass(frozen=True)
class Cells:
    """The support of a distribution. Every array broadcasts to `shape`, which has three axes."""

    columns: Mapping[str, Column]
    values: Points
    #: Each continuous column moved by the distance between neighbouring cells.
    shifted: Points
    shape: tuple[int, ...]
    #: Whether the cells are respondents, rather than nodes that stand for a continuum.
    empirical: bool = False
    #: For each continuous column with point masses: which cells lie on one.
    atoms: Points = field(default_factory=dict)

    def frame(self, picks: Array) -> pd.DataFrame:
        """Some cells, one row each, in the user's labels."""
        index = np.unravel_index(picks, self.shape)
        decoded = {
            name: column.decode(np.broadcast_to(self.values[name], self.shape)[index])
            for name, column in self.columns.items()
        }
        return pd.DataFrame(decoded)


def exact_respondents(survey: SurveyData, source: Source) -> Cells:
    """One sample's respondents as cells, along the first axis."""
    rows = survey.sources[source]
    values = {name: vector[:, None, None] for name, vector in rows.values.items()}
    columns = {name: column for name, column in survey.columns.items() if name in values}
    return Cells(columns, values, {}, (len(rows.index), 1, 1), empirical=True)


def respondents(survey: SurveyData) -> Cells:
    """The last stayers as cells, with a bandwidth for smoothing each continuous column."""
    cells = exact_respondents(survey, Stayers(survey.waves[-1]))
    continuous = {name: x for name, x in cells.values.items() if not survey.columns[name].discrete}
    return replace(cells, shifted=_Spaced(continuous))


class _Spaced(UserDict[str, Array]):
    """Columns shifted by their bandwidth on demand, since that takes a sort and few targets ask."""

    def __init__(self, columns: Points) -> None:
        super().__init__(columns)
        self._spacings: dict[str, float] = {}

    def __getitem__(self, name: str) -> Array:
        values = self.data[name]
        if name not in self._spacings:
            spread = np.subtract(*np.percentile(values, [75, 25])) / 1.35 or values.std()
            # What a smoothed quantile needs: about that of a grid as informative as the sample.
            self._spacings[name] = 1.5 * len(values) ** -0.2 * spread
        return values + self._spacings[name]


def _squares(influence: Array) -> Array:
    """Squared influences, scaled by column so that their own squares cannot overflow."""
    return (influence / np.maximum(np.abs(influence).max(axis=0), 1e-300)) ** 2


def respondents_behind(survey: SurveyData, influence: Array) -> Array:
    """Kish's effective number of respondents, weighted by their shares of each variance."""
    squares = _squares(influence)
    fourth_powers = survey.squared_weight**2 / survey.count @ squares**2
    return np.maximum((survey.squared_weight @ squares) ** 2 / np.maximum(fourth_powers, 1e-300), 1)


def clusters_behind(survey: SurveyData, influence: Array) -> Array:
    """The effective number of clusters behind each variance.

    Pick two respondents, each in proportion to their share of the variance. This is one over the
    chance that they share a cluster. They are distinct, so that an outlier is not taken for a small
    subgroup.
    """
    cluster, people = survey.design.apparent_clusters, survey.design.people
    if cluster is None:
        return np.full(influence.shape[1], np.inf)
    squares = _squares(influence) * survey.squared_weight[:, None]
    alone = squares**2 / survey.count[:, None]
    by_cluster = np.column_stack([np.bincount(cluster[people], x) for x in squares[people].T])
    together = (by_cluster**2).sum(axis=0) - alone[people].sum(axis=0)
    pairs = squares.sum(axis=0) ** 2 - alone.sum(axis=0)
    paired = together > 1e-12 * squares.sum(axis=0) ** 2
    return np.divide(pairs, together, out=np.full(len(pairs), np.inf), where=paired)


def degrees_of_freedom(survey: SurveyData, influence: Array) -> Array:
    """Satterthwaite's degrees of freedom for each parameter, or the design's if those are near."""
    design = survey.design
    satterthwaite = (clusters_behind(survey, influence) - 1) * design.freedom_of_a_cluster
    whole = design.degrees_of_freedom
    return np.where(
        satterthwaite < thresholds.MOST_OF_THE_CLUSTERS * whole, np.maximum(satterthwaite, 1), whole
    )
