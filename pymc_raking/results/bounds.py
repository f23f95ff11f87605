"""`Bounds`, the result of `AttritionModel.bounds`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Displayed, Section
from pymc_raking.errors import require_probability


class Bounds(Displayed):
    """Each parameter's range under no assumption about attrition, from `AttritionModel.bounds`.

    Attributes
    ----------
    lower, upper : Series
        The estimated ends. Each can be reached, though not by all parameters at once.
    attrs : dict

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="depressed")
    >>> bounds = pr.AttritionModel(panel).bounds(pr.Mean("depressed_2 > depressed_1"))
    >>> bounds.lower.round(2).tolist(), bounds.upper.round(2).tolist()
    ([0.13], [0.21])
    """

    def __init__(
        self,
        names: Sequence[str],
        ends: Array,
        centres: Array,
        errors: Array,
        attrs: Mapping[str, Any],
        degrees_of_freedom: Array | None = None,
    ) -> None:
        index = pd.Index(names, name="parameter")
        self.lower, self.upper = (
            pd.Series(x, index, name=end) for x, end in zip(ends, ("lower", "upper"), strict=True)
        )
        self._centres, self._errors, self.attrs = centres, errors, dict(attrs)
        freedom = degrees_of_freedom
        self._degrees_of_freedom = attrs["degrees_of_freedom"] if freedom is None else freedom

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Intervals that cover the true value wherever it lies, in columns `lower` and `upper`.

        Parameters
        ----------
        prob : float
            The least probability of that.
        """
        require_probability("prob", prob)
        below, above = stdtrit(self._degrees_of_freedom, (1 + prob) / 2) * self._errors
        lower = np.minimum(self.lower, self._centres[0] - below)
        return pd.DataFrame(
            {"lower": lower, "upper": np.maximum(self.upper, self._centres[1] + above)}
        )

    def _sections(self) -> list[Section]:
        attrs = self.attrs
        title = (
            f"Bounds under no assumption: {attrs['stayers']} stayers, {attrs['dropouts']} "
            f"dropouts, {attrs['refreshment']} refreshment"
        )
        table = pd.concat([self.lower, self.upper, self.conf_int().add_suffix(" 95%")], axis=1)
        notes = attrs.get("density_choice"), attrs["notes"], attrs["data_notes"]
        return [title, table, *filter(None, notes)]
