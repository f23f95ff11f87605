"""The tables behind a fit, each computed when first asked for."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_raking.data.panel import Panel
from pymc_raking.data.sample import STAYER
from pymc_raking.errors import RakingError
from pymc_raking.grid.refinement import Refined
from pymc_raking.inference import resampling
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.plugin import PlugIn
from pymc_raking.inference.weights import StayerWeights
from pymc_raking.checks import stayers
from pymc_raking.checks.samples import (
    Check,
    as_table,
    grid_checks,
    raking_checks,
    sample_checks,
    sparsity_checks,
)
from pymc_raking.checks.density_fit import density_checks, density_fit
from pymc_raking.checks.spread import standard_error_checks

#: Beyond this many cells of work, diagnostics weigh an even subsample of the stayers.
_DIAGNOSTIC_WORK = 10_000_000
_STORED_CELLS = 100_000


class LiveEvidence:
    """Each table is the attribute of that name."""

    def __init__(
        self, panel: Panel, correction: Correction, refined: Refined[PlugIn], names: list[str]
    ) -> None:
        self._panel, self._correction, self._refined, self._names = (
            panel,
            correction,
            refined,
            names,
        )
        self.weights = StayerWeights(correction, refined.adequate)

    def table(self, name: str) -> pd.DataFrame:
        return getattr(self, name)

    def resample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return resampling.resample(self._correction, self._refined.level, n, rng)

    @cached_property
    def _some_weights(self) -> StayerWeights:
        step = min(-(-self.weights.work // _DIAGNOSTIC_WORK), max(1, len(self.weights.rows) // 200))
        if step == 1:
            return self.weights
        return StayerWeights(
            self._correction, self._refined.adequate, np.arange(0, len(self.weights.rows), step)
        )

    @cached_property
    def checks(self) -> pd.DataFrame:
        return as_table(self._checks())

    def _checks(self) -> Iterator[Check]:
        correction, result = self._correction, self._refined.result
        yield from raking_checks(result.quality)
        yield from grid_checks(
            result.quality, self._refined.error, correction.specification.grid.tolerance
        )
        yield from density_checks(correction, self.density_fit)
        yield from sample_checks(correction)
        yield from sparsity_checks(correction)
        yield from standard_error_checks(correction.sample, result, self._names)
        try:
            yield from stayers.weight_checks(self._some_weights, self.balance)
        except RakingError as error:
            yield Check(
                "weights", np.nan, np.nan, True, f"The stayers' weights do not exist. {error}"
            )

    @cached_property
    def density_fit(self) -> pd.DataFrame:
        return density_fit(self._correction)

    @cached_property
    def balance(self) -> pd.DataFrame:
        return stayers.balance(self._some_weights)

    @cached_property
    def margins(self) -> pd.DataFrame:
        return stayers.margins(self._some_weights)

    @cached_property
    def staying(self) -> pd.DataFrame:
        return stayers.staying(self._some_weights)

    @cached_property
    def distribution(self) -> pd.DataFrame:
        """The raked distribution as rows indexed by their mass: the grid, or a large sample."""
        if self._correction.placement.size(self._refined.adequate) > _STORED_CELLS:
            frame, mass = (
                self.resample(_STORED_CELLS, np.random.default_rng(0)),
                np.ones(_STORED_CELLS),
            )
        else:
            cells, mass = resampling.raked_cells(self._correction, self._refined.adequate, {})
            frame, mass = (
                resampling.cell_frame(cells, np.flatnonzero(mass > 1e-12)),
                mass[mass > 1e-12],
            )
        return frame.set_axis(pd.Index(mass / mass.sum(), name="mass"))

    @cached_property
    def attrition(self) -> pd.DataFrame:
        units = self._panel._units
        stayer = units.sample.role == STAYER
        own = np.searchsorted(self.weights.rows, self._panel._row_of_unit[stayer])
        design, ratio = units.sample.sources["stayers"].weight, self.weights.ratio[own]
        k1, k2 = self.weights.potentials[:, own]
        with np.errstate(divide="ignore"):
            probability = stayers.stay_rate(units.sample) / ratio
        columns = {
            "design_weight": design,
            "k1": k1,
            "k2": k2,
            "weight": design * ratio,
            "stay_probability": probability,
        }
        return pd.DataFrame(columns, units.ids[stayer])

    @cached_property
    def answers(self) -> pd.DataFrame:
        """The stayers' answers, in the order of `attrition`. Discrete ones are categorical."""
        sample = self._panel._units.sample
        values = sample.sources["stayers"].values
        return pd.DataFrame(
            {
                name: pd.Categorical.from_codes(values[name], list(column.labels))
                if column.discrete
                else values[name]
                for name, column in sample.columns.items()
            }
        )
