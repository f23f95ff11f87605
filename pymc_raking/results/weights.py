"""What `AttritionModel.weights` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from pymc_raking.common.display import Displayed, Lines, Section
from pymc_raking.common.files import FilePath
from pymc_raking.common.types import Array
from pymc_raking.data.formats.writing import write_table
from pymc_raking.errors import DataError, listing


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

        Parameters
        ----------
        path : str or Path
            It ends in ``.csv``, ``.dta``, ``.sav`` or ``.parquet``.
        """
        if clashes := set(self.table.index.names) & set(self.table):
            raise DataError(f"{listing(clashes)} names both the id and a weight. Rename the id.")
        write_table(self.table.reset_index(), path)

    def _declarations(self, weight: str) -> str:
        runs = [(x, len(list(own))) for x, own in groupby(f"{x:.10g}" for x in self.rscales)]
        rscales = ", ".join(x if count == 1 else f"rep({x}, {count})" for x, count in runs)
        multipliers = [f"{self.scale * x:.10g}" for x in self.rscales]
        multiplier = " ".join(multipliers if len(runs) > 1 else multipliers[:1])
        freedom, last = f"{self.degrees_of_freedom:.0f}", self.table.columns[-1]
        return (
            "# R, with the survey package\n"
            f'design <- svrepdesign(data = data, weights = ~{weight}, repweights = "^replicate_",\n'
            f'  type = "other", scale = {self.scale:.10g}, rscales = c({rscales}),\n'
            f"  combined.weights = TRUE, mse = TRUE, degf = {freedom})\n"
            "* Stata\n"
            f"svyset [pweight={weight}], jkrweight(replicate_1-{last}, multiplier({multiplier})) "
            f"vce(jackknife) mse dof({freedom})"
        )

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
            Lines(self._declarations("weight")),
        ]
