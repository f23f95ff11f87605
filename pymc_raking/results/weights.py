"""Exported weights: `ReplicateWeights` for other software, and trimming with its price."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, mean_and_sd
from pymc_raking.common.display import Displayed, Lines, Section
from pymc_raking.common.files import FilePath
from pymc_raking.errors import DataError, is_real, listing
from pymc_raking.files.read_write import write_table


class ExportedNames(NamedTuple):
    """The name of an exported weight, and the prefix of its replicates' names."""

    weight: str = "weight"
    prefix: str = "replicate_"

    def avoiding(self, taken: Collection[str]) -> "ExportedNames":
        """Names that are not taken, or Stata's merge and R's prefix would pick other columns."""
        weight, prefix = self
        while weight in taken:
            weight = f"raked_{weight}"
        while any(name.startswith(prefix) for name in taken):
            prefix = f"raked_{prefix}"
        return ExportedNames(weight, prefix)

    def given_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the weight and then any replicates, under these names."""
        replicates = (f"{self.prefix}{k}" for k in range(1, table.shape[1]))
        return table.set_axis([self.weight, *replicates], axis=1)


@dataclass(frozen=True, repr=False, eq=False)
class ReplicateWeights(Displayed):
    """The stayers' weights for other software. Printing it shows how to declare them there.

    The variance of any estimate is ``scale * sum(rscales * (theta_r - theta) ** 2)``, where `theta`
    uses `weight` and each `theta_r` a replicate.

    Attributes
    ----------
    table : DataFrame
        By any imputation and unit: `weight`, and then `replicate_1`, `replicate_2` and so on.
    scale : float
    rscales : ndarray
        A factor for each replicate.
    degrees_of_freedom : float
        Those of the design, or of the replicates if they are fewer.
    attrs : dict
        How the weights were made.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
    >>> weights = model.weights(replicates=20, random_seed=1)
    >>> weights.save("weights.csv")
    >>> weights.table.shape
    (431, 21)
    """

    table: pd.DataFrame
    scale: float
    rscales: Array
    degrees_of_freedom: float
    attrs: Mapping[str, Any]

    def save(self, path: FilePath) -> None:
        """Write the ids and `table`, to merge with the stayers' answers.

        If the panel's data have a column ``weight``, this one is written as ``raked_weight``, and
        likewise for the replicates. The printed declarations use the file's names.

        Parameters
        ----------
        path : str or Path
            It ends in ``.csv``, ``.dta``, ``.sav`` or ``.parquet``.
        """
        table = self._names.given_to(self.table)
        if clashes := set(table.index.names) & set(table):
            raise DataError(f"{listing(clashes)} names both the id and a weight. Rename the id.")
        write_table(table.reset_index(), path)

    @property
    def _names(self) -> ExportedNames:
        return ExportedNames(*self.attrs.get("names_in_file", ()))

    def _declarations(self, names: ExportedNames) -> str:
        runs = [(x, len(list(run))) for x, run in groupby(f"{x:.10g}" for x in self.rscales)]
        rscales = ", ".join(x if count == 1 else f"rep({x}, {count})" for x, count in runs)
        freedom = f"{self.degrees_of_freedom:.0f}"
        return (
            "# R, with the survey package\n"
            f"design <- svrepdesign(data = data, weights = ~{names.weight}, "
            f'repweights = "^{names.prefix}",\n'
            f'  type = "other", scale = {self.scale:.10g}, rscales = c({rscales}),\n'
            f"  combined.weights = TRUE, mse = TRUE, degf = {freedom})\n"
            "* Stata\n"
            f"svyset [pweight={names.weight}], jkrweight({self._for_stata(names.prefix)}) "
            f"vce(jackknife) mse dof({freedom})"
        )

    def _for_stata(self, prefix: str) -> str:
        """The options of ``svyset``, which takes one positive multiplier for each stratum."""
        used = np.flatnonzero(self.rscales > 0) + 1
        runs = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)
        columns = " ".join(f"{prefix}{run[0]}-{prefix}{run[-1]}" for run in runs)
        multipliers = [f"{self.scale * self.rscales[k - 1]:.10g}" for k in used]
        strata = {x: str(k) for k, x in enumerate(dict.fromkeys(multipliers), 1)}
        if len(strata) == 1:
            return f"{columns}, multiplier({multipliers[0]})"
        numbers = " ".join(strata[x] for x in multipliers)
        return f"{columns}, multiplier({' '.join(multipliers)}) stratum({numbers})"

    def _sections(self) -> list[Section]:
        attrs = self.attrs
        stacked = (
            f"The {attrs['imputations']} imputations are stacked: merge by imputation and unit, "
            "and analyse them as one file. The replicates have the variance between them too, but "
            "the degrees of freedom do not allow for their number."
        )
        return [
            f"Weights under {attrs['assumption'].upper()} for the {attrs['stayers']} who stayed to "
            f"wave {attrs['waves']}, with {len(self.rscales)} replicates",
            f"Density: {attrs['density']}. {attrs['data_notes']}".strip(),
            *([stacked] if attrs["imputations"] > 1 else []),
            "Merge them with the stayers' answers, and declare the design:",
            Lines(self._declarations(self._names)),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class TrimmedWeights(Displayed):
    """Capped weights, which no longer quite reproduce the margins.

    Attributes
    ----------
    weights : Series
    trimmed : int
        How many were capped.
    shifts : Series
        How far each mean or share moves, in standard deviations.
    margin_error : float
        The largest of those shifts.
    """

    weights: pd.Series
    trimmed: int
    shifts: pd.Series
    margin_error: float

    def _sections(self) -> list[Section]:
        title = (
            f"{self.trimmed} of {len(self.weights)} weights trimmed; margins move by up to "
            f"{self.margin_error:.3f} sd"
        )
        return [title, self.shifts.to_frame()]


def trim(weights: pd.Series, answers: pd.DataFrame, limit: float) -> TrimmedWeights:
    values = weights.to_numpy()
    if not (is_real(limit) and limit > len(values) / np.count_nonzero(values)):
        raise DataError(f"limit is a multiple of the mean weight and must exceed 1, not {limit!r}.")
    cap, result = limit * values.mean(), values
    capped = np.zeros(len(values), bool)
    while (result[~capped] > cap).any():  # what is cut goes to the others, which may pass the cap
        capped |= result > cap
        result = np.where(
            capped, cap, values * (values.sum() - cap * capped.sum()) / values[~capped].sum()
        )
    features = pd.get_dummies(answers, prefix_sep="=").astype(float)
    before, sd = mean_and_sd(features.to_numpy(), values)
    after = mean_and_sd(features.to_numpy(), result)[0]
    shifts = pd.Series((after - before) / np.where(sd > 0, sd, 1), features.columns, name="shift")
    return TrimmedWeights(
        pd.Series(result, weights.index, name="weight"),
        int(capped.sum()),
        shifts,
        float(shifts.abs().max()),
    )
