"""The validated data of a two-wave panel and its refreshment sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking._display import Displayed, Section
from pymc_raking.data.checks import check_variables
from pymc_raking.data.frames import as_column, as_frame, as_names
from pymc_raking.data.layouts import select_samples, split_long, split_wide
from pymc_raking.data.missing import Missing
from pymc_raking.data.roles import Roles
from pymc_raking.data.sample import INVARIANT
from pymc_raking.data.units import assemble
from pymc_raking.errors import listing

Names = str | Sequence[str]


class Panel(Displayed):
    """Two waves of a panel, a refreshment sample, and their survey design.

    Build one with `from_long`, `from_wide` or `from_samples`. A unit with a value missing in
    wave 2 is a dropout. One with a value missing in wave 1 or in the refreshment sample, or with
    a weight of zero, is excluded and counted. The caller's frame is never changed.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> pr.Panel.from_long(data, unit="id", wave="wave", variables=["numeracy"]).counts
    stayers        3303
    dropouts        904
    refreshment    3180
    excluded          0
    Name: units, dtype: int64
    """

    def __init__(self, frames: Sequence[pd.DataFrame], roles: Roles) -> None:
        self._roles = roles
        self._units = assemble(frames, roles)
        check_variables(self._units.sample)
        self._sample, self._row_of_unit = self._units.sample.collapse()

    @classmethod
    def from_long(
        cls,
        data: Any,
        *,
        unit: Names,
        wave: str,
        variables: Names,
        invariant: Names = (),
        discrete: Names = (),
        refreshment: Any = None,
        weight: Any = None,
        cluster: Names | None = None,
        stratum: Names | None = None,
        waves: Sequence[Any] | None = None,
        missing: Missing = (),
        lonely_stratum: str = "error",
    ) -> "Panel":
        """Read a frame with one row per unit and wave.

        Parameters
        ----------
        data : DataFrame
            A pandas, Polars or Arrow frame.
        unit, wave : str
            Columns that identify the respondent and the wave. Like `cluster` and `stratum`, each
            may be a list of columns that do so together.
        variables : str or list of str
            Time-varying variables. `y` is ``y_1`` and ``y_2`` in expressions.
        invariant : str or list of str
            Time-invariant variables. Raking is done within their values.
        discrete : str or list of str
            Numeric variables to treat as levels. Text, categorical and 0/1 columns always are.
        refreshment : str, optional
            Column that is true for the refreshment sample. By default that sample is the units
            with no wave-1 row.
        weight, cluster, stratum : str, optional
            Columns of the sampling design. Give base weights, not ones adjusted for attrition.
            A Series or an array may stand in for any column's name but a variable's.
        waves : pair, optional
            The two wave labels, earlier first, where their order is not plain.
        missing : list or dict
            Values that mean "missing", for all variables or by variable. For a column from a
            labelled file, give the code or its label.
        lonely_stratum : {"error", "center", "certainty"}
            For a stratum with one cluster: refuse, measure it against the grand mean, or let it
            add no variance.

        Returns
        -------
        Panel
        """
        names, design = (variables, invariant, discrete), (weight, cluster, stratum)
        roles = Roles.from_arguments(unit, names, design, missing, lonely_stratum)
        wave, flag = as_column("wave", wave), as_column("refreshment", refreshment)
        return cls(split_long(as_frame(data), roles, wave, waves, flag), roles)

    @classmethod
    def from_wide(
        cls,
        data: Any,
        *,
        variables: Names | Mapping[str, Sequence[str]],
        unit: Names | None = None,
        invariant: Names = (),
        discrete: Names = (),
        refreshment: Any = None,
        weight: Any = None,
        cluster: Names | None = None,
        stratum: Names | None = None,
        missing: Missing = (),
        lonely_stratum: str = "error",
    ) -> "Panel":
        """Read a frame with one row per unit.

        Parameters
        ----------
        data : DataFrame
            A pandas, Polars or Arrow frame.
        variables : list of str or dict
            Names `y` whose columns are ``y_1`` and ``y_2``, or each name with its two columns.
        unit : str, optional
            Column that identifies the respondent. By default, the row's position.
        refreshment : str, optional
            Column that is true for the refreshment sample. Without it, units with no wave-1
            values are taken, with a warning: they could be panel members who skipped a question.
        invariant, discrete, weight, cluster, stratum, missing, lonely_stratum
            As in `from_long`.

        Returns
        -------
        Panel
        """
        frame = as_frame(data)
        if unit is None:
            unit = "row"
            while unit in frame:
                unit += "_"
            frame = frame.assign(**{unit: np.arange(len(frame))})
        if not isinstance(variables, Mapping):
            variables = {
                name: [f"{name}_{wave}" for wave in (1, 2)] for name in as_names(variables)
            }
        names, design = (list(variables), invariant, discrete), (weight, cluster, stratum)
        roles = Roles.from_arguments(unit, names, design, missing, lonely_stratum)
        flag = as_column("refreshment", refreshment)
        return cls(split_wide(frame, roles, variables, flag), roles)

    @classmethod
    def from_samples(
        cls,
        wave1: Any,
        wave2: Any,
        refreshment: Any = None,
        *,
        unit: Names,
        variables: Names,
        invariant: Names = (),
        discrete: Names = (),
        weight: Any = None,
        cluster: Names | None = None,
        stratum: Names | None = None,
        missing: Missing = (),
        lonely_stratum: str = "error",
    ) -> "Panel":
        """Read three separate frames.

        Parameters
        ----------
        wave1 : DataFrame
            Everyone interviewed in wave 1.
        wave2 : DataFrame
            The second interviews of those who stayed. Only `unit` and `variables` are needed.
        refreshment : DataFrame, optional
            The fresh sample. Its ids may repeat the panel's, or be absent.
        unit, variables, invariant, discrete, weight, cluster, stratum, missing, lonely_stratum
            As in `from_long`.

        Returns
        -------
        Panel
        """
        names, design = (variables, invariant, discrete), (weight, cluster, stratum)
        roles = Roles.from_arguments(unit, names, design, missing, lonely_stratum)
        return cls(select_samples(wave1, wave2, refreshment, roles), roles)

    @property
    def counts(self) -> pd.Series:
        """Numbers of `stayers`, `dropouts`, `refreshment` units and `excluded` units."""
        first, last = self._units.sample.first, self._units.sample.last
        counts = [(last > first).sum(), (last == 1).sum(), (first > 1).sum(), self._units.excluded]
        return pd.Series(counts, ["stayers", "dropouts", "refreshment", "excluded"], name="units")

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each discrete variable, in order."""
        columns = self._sample.columns.values()
        return {column.variable: list(column.labels) for column in columns if column.discrete}

    def _sections(self) -> list[Section]:
        roles = self._roles
        named = {"weight": roles.weight, "cluster": roles.cluster, "stratum": roles.stratum}
        design = "".join(f", {role} {name!r}" for role, name in named.items() if name is not None)
        rows = {
            column.variable: {
                "role": "invariant" if column.wave == INVARIANT else "time-varying",
                "values": listing(column.labels) if column.discrete else "continuous",
            }
            for column in self._sample.in_waves(1, INVARIANT)
        }
        counts = ", ".join(f"{count} {group}" for group, count in self.counts.items())
        return [f"Panel: {counts}{design}", pd.DataFrame(rows).T]
