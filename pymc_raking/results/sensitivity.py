"""`Sensitivity`, the result of `AttritionModel.sensitivity`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.display import Displayed, Section
from pymc_raking.errors import DataError, is_real

_ROWS_SHOWN = 5
_CONCLUSIONS = {1: "above", 0: "undecided", -1: "below"}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayed):
    """The estimates against the delta of one interaction, from `AttritionModel.sensitivity`.

    Attributes
    ----------
    table : DataFrame
        By parameter and delta: `estimate`, `std_error`, and the 95% limits `lower` and `upper`.
        They are NaN where there is no answer.
    deltas : DataFrame
        By delta: the `ratio` of staying probabilities (of odds, under the logit link) that it
        stands for; the share of the population whose probability is `above_one`; and whether that
        `passes_one`, being a point more than without the interaction.
    attrs : dict
        Among others, the `contrast` that the ratio is for, and the `strongest` ratio that the
        fitted attrition shows, with the variable that it is `strongest_for`.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="depressed")
    >>> changed, model = "depressed_2 != depressed_1", pr.AttritionModel(panel)
    >>> result = model.sensitivity(pr.Mean(changed), changed, deltas=[-0.2, 0.2], progressbar=False)
    >>> result.table["estimate"].round(2).tolist()
    [0.27, 0.24, 0.21]
    """

    table: pd.DataFrame
    deltas: pd.DataFrame
    attrs: Mapping[str, Any]

    @staticmethod
    def _passes_one(above_one: pd.Series) -> pd.Series:
        return above_one > np.nan_to_num(above_one[0.0]) + thresholds.PASSING_ONE

    def tipping_points(self, value: float = 0.0) -> pd.DataFrame:
        """How far delta must go from zero, each way, to change what an interval says of a value.

        Parameters
        ----------
        value : float
            The conclusion is whether the interval is above it, below it, or undecided.

        Returns
        -------
        DataFrame
            By parameter: the `conclusion` at zero, and the nearest `negative_delta` and
            `positive_delta` that change it, with their ratios. NaN if none that was tried does.
        """
        if not is_real(value):
            raise DataError(f"value must be one number, not {value!r}.")
        records = {}
        for name, curve in self.table.groupby(level="parameter", sort=False):
            gaps = curve.droplevel("parameter")[["lower", "upper"]].dropna() - value
            signs = 1 * (gaps["lower"] > 0) - (gaps["upper"] < 0)
            record: dict[str, Any] = {"conclusion": _CONCLUSIONS.get(signs.get(0.0, np.nan))}
            for side, path in (("negative", gaps.loc[:0.0][::-1]), ("positive", gaps.loc[0.0:])):
                delta = _first_crossing(path) if record["conclusion"] else np.nan
                record[f"{side}_delta"] = delta
                record[f"{side}_ratio"] = np.exp(delta * self.attrs["contrast_size"])
            records[name] = record
        return pd.DataFrame.from_dict(records, orient="index").rename_axis("parameter")

    def _sections(self) -> list[Section]:
        attrs, deltas = self.attrs, self.deltas
        picks = np.linspace(0, len(deltas) - 1, _ROWS_SHOWN).round().astype(int)
        estimates = self.table["estimate"].unstack("delta", sort=False)[
            deltas.index[np.unique(picks)]
        ]
        estimates.columns = pd.Index(
            [f"{x:.3g}" for x in deltas["ratio"][estimates.columns]], name="ratio"
        )
        scale = f"The ratio is of the {attrs['ratio_of']} of staying, for {attrs['contrast']}."
        if np.isfinite(attrs["strongest"]):
            scale += (
                f" The strongest that the fitted attrition shows is {attrs['strongest']:.2f}, for "
                f"{attrs['strongest_for']}."
            )
        if (passing := deltas.loc[deltas["passes_one"], "ratio"]).any():
            sides = [
                f"{x:.3g}"
                for x in (passing[passing < 1].max(), passing[passing > 1].min())
                if x > 0
            ]
            scale += f" Probabilities of staying pass one from a ratio of {' and of '.join(sides)}."
        tipping: list[Section] = ["None of these changes which side of zero a 95% interval is on."]
        if (points := self.tipping_points()).iloc[:, 1:].notna().any(axis=None):
            tipping = ["Tipping points, where a 95% interval changes its side of zero:", points]
        return [
            f"Sensitivity to attrition that depends on {attrs['expression']}",
            estimates,
            scale,
            *tipping,
            *filter(
                None, [attrs["density_choice"] or f"Density: {attrs['density']}.", attrs["notes"]]
            ),
        ]


def _first_crossing(gaps: pd.DataFrame) -> float:
    """The delta nearest to the first row at which either limit changes its sign."""
    deltas, crossings = gaps.index.to_numpy(), []
    for gap in (gaps["lower"].to_numpy(), -gaps["upper"].to_numpy()):
        for k in np.flatnonzero((gap > 0) != (gap[0] > 0))[:1]:
            crossings.append(
                deltas[k - 1] + (deltas[k] - deltas[k - 1]) * gap[k - 1] / (gap[k - 1] - gap[k])
            )
    return min(crossings, key=abs, default=np.nan)
