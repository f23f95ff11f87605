"""Turn a list of columns into a chain of regressions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pymc_raking.densities.factor import Factor
from pymc_raking.densities.linear import Linear
from pymc_raking.densities.logit import Logit
from pymc_raking.densities.priors import Priors
from pymc_raking.densities.regressors import Regressors
from pymc_raking.densities.table import Table
from pymc_raking.errors import DataError, listing
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.sample import Sample
from pymc_raking.survey.sources import Due, Source


@dataclass(frozen=True)
class Recipe:
    """The options of `Chain`, which every family uses for what it does not model itself."""

    priors: Priors = field(default_factory=Priors)
    formulas: Mapping[str, str] = field(default_factory=dict)
    log: Sequence[str] = ()
    order: Sequence[str] = ()

    def check(self, sample: Sample, source: Source) -> None:
        columns = sample.columns.values()
        varying = list(dict.fromkeys(x.variable for x in sample.in_waves(*sample.waves)))
        continuous = list(dict.fromkeys(x.variable for x in columns if not x.discrete))
        regressed = [
            *varying,
            *(f"{x}_{wave}" for wave in range(2, len(sample.wave_labels) + 1) for x in varying),
            *(x.name for x in sample.in_waves(INVARIANT) if not x.discrete),
        ]
        for option, names, known in (
            ("log", self.log, continuous),
            ("order", self.order, varying),
            ("formulas", self.formulas, regressed),
        ):
            unknown = [name for name in names if name not in known]
            if unknown:
                raise DataError(
                    f"{option}= names {listing(unknown)}. It can name {listing(known, 20)}."
                )
        for column in sample.columns_of(source):
            if (
                column.variable in self.log
                and (sample.sources[source].values[column.name] <= 0).any()
            ):
                raise DataError(
                    f"{column.name!r} has zero or negative values, so it has no logarithm. Add a "
                    "constant to it, or take it out of log=."
                )

    def ordered(self, columns: Sequence[Column]) -> list[Column]:
        first = {name: k for k, name in enumerate(self.order)}
        return sorted(
            columns,
            key=lambda x: (x.wave, first.get(x.variable, len(first)), not x.discrete),
        )

    def invariants(self, sample: Sample, source: Source) -> list[Factor]:
        """A free table of the discrete invariant variables, then regressions for the rest."""
        columns = sample.in_waves(INVARIANT)
        discrete = [column for column in columns if column.discrete]
        rest = self.regressions(sample, source, [x for x in columns if not x.discrete], discrete)
        if not discrete:
            return rest
        return [Table(source, discrete, [], sample.sources[source], self.priors), *rest]

    def retention(self, sample: Sample, wave: int, saturated: bool) -> Factor:
        """Staying for a wave given the history: a free table, or a logit with squares."""
        source, column = Due(wave), sample.staying_column(wave)
        rows, history = sample.sources[source], sample.in_waves(*range(wave))
        if saturated:
            return Table(source, [column], history, rows, self.priors)
        # Averaged over this wave's answer, a logit in both waves is no longer linear in the first.
        curved = {x.name: x for x in history if not (x.timeless or x.discrete)}
        scales = [
            f"np.log(`{name}`)" if x.variable in self.log else f"`{name}`"
            for name, x in curved.items()
        ]
        squares = [f"I(scale({scale})**2)" for scale in scales]
        regressors = Regressors(
            history, rows, logged=self.log, formula=" + ".join(squares) or None, scope=curved
        )
        return Logit(source, column, regressors, rows, self.priors)

    def regressions(
        self, sample: Sample, source: Source, columns: Sequence[Column], given: Sequence[Column]
    ) -> list[Factor]:
        return [
            self._regression(sample, source, column, [*given, *columns[:k]])
            for k, column in enumerate(columns)
        ]

    def _regression(
        self, sample: Sample, source: Source, column: Column, before: Sequence[Column]
    ) -> Factor:
        rows = sample.sources[source]
        same_wave = [x for x in before if x.timeless or x.wave == column.wave]
        formula, scope, main_effects = None, {}, list(before)
        if len(source.waves) > 1 and column.name in self.formulas:
            formula, scope, main_effects = (
                self.formulas[column.name],
                {x.name: x for x in before},
                [],
            )
        elif column.variable in self.formulas:
            formula, scope = self.formulas[column.variable], {x.variable: x for x in same_wave}
            main_effects = [x for x in before if x not in same_wave]
        regressors = Regressors(
            main_effects,
            rows,
            logged=self.log,
            standardize=self.priors.standardize,
            formula=formula,
            scope=scope,
        )
        if not column.discrete:
            return Linear(
                source, column, regressors, rows, self.priors, column.variable in self.log
            )
        if regressors.saturated:
            return Table(source, [column], regressors.parents, rows, self.priors)
        return Logit(source, column, regressors, rows, self.priors)
