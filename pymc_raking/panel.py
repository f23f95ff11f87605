"""The validated data of a panel and its refreshment samples."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_raking.common.display import Displayed, Section
from pymc_raking.common.running import shows_waiting
from pymc_raking.errors import collecting_warnings
from pymc_raking.files.frames import as_column, as_mapping
from pymc_raking.files.missing import Missing
from pymc_raking.reading.layouts import (
    Interviews,
    as_frames,
    as_given,
    by_affix,
    numbered_from_one,
    one_frame,
    select_samples,
    split_long,
    split_wide,
    warn_of_unused_baseline,
    with_row_numbers,
)
from pymc_raking.reading.roles import Roles
from pymc_raking.reading.units import Units, data_notes, warn_of_skipping, who_has_what
from pymc_raking.survey.data import Respondents
from pymc_raking.survey.design import Replicates
from pymc_raking.survey.frames import as_long, declared_categoricals, stayers_frame

Names = str | Sequence[str]


class Panel(Displayed):
    """Two or more waves of a panel, its refreshment samples, and their survey design.

    Build one with `from_long`, `from_wide` or `from_samples`. A unit is a dropout from the first
    wave that it misses. A weight of zero excludes it. The caller's frame is never changed.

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

    def __init__(
        self, interviews: Interviews, roles: Roles, usual_waves: int | None = None
    ) -> None:
        self._units, self._by_horizon = Units(interviews, roles), dict[int, list[Respondents]]()
        #: The last wave, for whatever names none.
        self._horizon = usual_waves or len(interviews.labels)
        self._by_horizon[self._horizon] = imputations = self._units.up_to(self._horizon)
        self._survey = imputations[0].survey
        warn_of_skipping(self._units, self._survey)

    def _up_to(self, horizon: int) -> list[Respondents]:
        """The data of each imputation, for questions about the waves up to this one."""
        if horizon not in self._by_horizon:
            with collecting_warnings() if horizon < self._horizon else nullcontext():
                self._by_horizon[horizon] = self._units.up_to(horizon)
        return self._by_horizon[horizon]

    @property
    def _refreshed(self) -> list[int]:
        """The waves with a refreshment sample."""
        who = self._units.who
        return [x for x in who.waves[1:] if (who.last[who.first == x] >= x).any()]

    @classmethod
    @shows_waiting("Building the panel")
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
        cohort: Any = None,
        ineligible: Any = None,
        imputation: str | None = None,
        item_nonresponse: str = "exclude",
        replicates: Replicates | None = None,
        fpc: Any = None,
        ballot: Names = (),
    ) -> "Panel":
        """Read a frame with one row per unit and wave.

        Parameters
        ----------
        data : DataFrame, or a list or dict of them
            A pandas, Polars or Arrow frame, or one for each wave. Those need no `wave` column:
            they go by their keys, or are numbered from one.
        unit, wave : str
            Columns that identify the respondent and the wave. Like `cluster` and `stratum`, each
            may be a list of columns that do so together.
        variables : str or list of str
            Time-varying variables. In expressions `y` is ``y_1``, ``y_2`` and so on, by position.
            One that is empty for a whole sample was not asked there.
        invariant : str or list of str
            Time-invariant variables. Raking is done within the values of those that every sample
            has.
        discrete : str or list of str
            Numeric variables to treat as levels. Text, categorical and 0/1 columns always are.
        refreshment : str or False, optional
            Column that is true for the refreshment samples, or `False` if there are none. By
            default a unit belongs to the sample of the wave in which it has its first row.
        weight, cluster, stratum : str, optional
            Columns of the sampling design. Give base weights, not ones adjusted for attrition.
            A Series or an array may stand in for any column's name but a variable's.
        waves : list, optional
            The labels of the waves to use, earliest first. The panel is the cohort that began in
            the first of them.
        missing : list or dict
            Values that mean "missing", for all variables or by variable. For a column from a
            labelled file, give the code or its label.
        lonely_stratum : {"error", "center", "certainty"}
            For a stratum with one cluster: refuse, measure it against the grand mean, or let it
            add no variance.
        cohort : str, optional
            In place of `refreshment`, a column with the wave in which a unit's sample began.
        ineligible : str, optional
            Column with the wave by which a unit had died or left the population, and otherwise
            empty. Estimates are then of those still in it at the target's last wave.
        imputation : str, optional
            Column that numbers the stacked copies of multiply imputed data.
        item_nonresponse : {"exclude", "weight"}
            Those who skipped a question are excluded in their first wave, and are dropouts in a
            later one; or each sample's complete cases are raked to them on what all answered.
        replicates : Replicates, optional
            Supplied replicate weights, in place of `cluster` and `stratum`.
        fpc : str or float, optional
            For a finite-population correction: the population's number of sampling units in each
            stratum, or the share of them that was drawn.
        ballot : str or list of str
            Variables that were asked of a random part of each sample. Their blanks bias nothing.

        Returns
        -------
        Panel

        Examples
        --------
        >>> data = pr.datasets.simulate_cognition()
        >>> columns = {"variables": ["numeracy", "depressed"], "invariant": "age"}
        >>> pr.Panel.from_long(data, unit="id", wave="wave", **columns).counts.to_dict()
        {'stayers': 3303, 'dropouts': 904, 'refreshment': 3180, 'excluded': 0}
        """
        frames = as_frames(data, imputation)
        roles = Roles.from_arguments(locals(), *(frame.columns for frame in frames.values()))
        return cls(split_long(frames, roles, as_column("wave", wave), waves), roles)

    @classmethod
    @shows_waiting("Building the panel")
    def from_wide(
        cls,
        data: Any,
        *,
        variables: Names | Mapping[str, Sequence[str | None]],
        unit: Names | None = None,
        invariant: Names = (),
        discrete: Names = (),
        refreshment: Any = None,
        weight: Any = None,
        cluster: Names | None = None,
        stratum: Names | None = None,
        missing: Missing = (),
        lonely_stratum: str = "error",
        waves: Sequence[Any] | None = None,
        cohort: Any = None,
        ineligible: Any = None,
        imputation: str | None = None,
        item_nonresponse: str = "exclude",
        replicates: Replicates | None = None,
        fpc: Any = None,
        ballot: Names = (),
    ) -> "Panel":
        """Read a frame with one row per unit.

        Parameters
        ----------
        data : DataFrame
            A pandas, Polars or Arrow frame.
        variables : list of str or dict
            Names `y` whose columns have the wave as a suffix or a prefix, such as ``y_1``,
            ``y2006``, ``w1_y`` or ``a_y``; or each name with its columns in order, and `None`
            for a wave in which it was not asked.
        unit : str, optional
            Column that identifies the respondent. By default, the row's position.
        refreshment : str or False, optional
            Column that is true for the refreshment sample, or `False` if there is none. Without
            it, units with no wave-1 values are taken, with a warning: they could be panel members
            who skipped a question.
        waves : list, optional
            The suffixes or prefixes to use. For columns that are listed, a label for each.
        cohort : str, optional
            As in `from_long`. Without this or `waves`, columns ``y_3`` and on serve only targets
            that name them.
        invariant, discrete, weight, cluster, stratum, missing, lonely_stratum
            As in `from_long`.
        ineligible, imputation, item_nonresponse, replicates, fpc, ballot
            Likewise.

        Returns
        -------
        Panel

        Examples
        --------
        >>> data = pr.datasets.simulate_cognition()
        >>> wide = data.pivot(index="id", columns="wave", values="numeracy").add_prefix("score_")
        >>> wide["fresh"] = wide["score_1"].isna()
        >>> pr.Panel.from_wide(wide, variables="score", refreshment="fresh").counts.to_dict()
        {'stayers': 3303, 'dropouts': 904, 'refreshment': 3180, 'excluded': 0}
        """
        frame, variables = one_frame(data, imputation), as_mapping(variables)
        numbered = unit is None
        if numbered:
            unit = "row"
            while unit in frame:
                unit += "_"
            frame = with_row_numbers(frame, unit, imputation)
        roles, usual_waves = Roles.from_arguments(locals(), frame.columns), None
        if numbered:
            roles = replace(roles, key_names=("unit", "wave"))
        if isinstance(variables, Mapping):
            return cls(split_wide(frame, roles, as_given(variables, waves)), roles)
        if (
            waves is None
            and cohort is None
            and (names := numbered_from_one(frame, roles.variables))
        ):
            # Programs from when a panel had two waves must keep their results.
            columns, usual_waves = as_given(names, None), 2
        else:
            columns = by_affix(frame, roles.variables, waves)
        if waves is None:
            warn_of_unused_baseline(frame, columns, roles.columns)
        return cls(split_wide(frame, roles, columns), roles, usual_waves)

    @classmethod
    @shows_waiting("Building the panel")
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
        waves: Sequence[Any] | None = None,
        ineligible: Any = None,
        imputation: str | None = None,
        item_nonresponse: str = "exclude",
        replicates: Replicates | None = None,
        fpc: Any = None,
        ballot: Names = (),
    ) -> "Panel":
        """Read a separate frame for each wave of the panel, and for each refreshment sample.

        Parameters
        ----------
        wave1 : DataFrame
            Everyone interviewed in wave 1.
        wave2 : DataFrame or list of them
            The second interviews, or those of each later wave. Only `unit` and those `variables`
            that were asked are needed.
        refreshment : DataFrame or list of them, optional
            The fresh sample, or one or `None` for each later wave. Its ids may repeat the
            panel's, or be absent. `False` also says that there is none.
        waves : list, optional
            A label for each wave. By default they are numbered from one.
        unit, variables, invariant, discrete, weight, cluster, stratum, missing, lonely_stratum
            As in `from_long`.
        ineligible, imputation, item_nonresponse, replicates, fpc, ballot
            Likewise.

        Returns
        -------
        Panel

        Examples
        --------
        >>> data = pr.datasets.simulate_cognition()
        >>> first, later = data.query("wave == 1"), data.query("wave == 2")
        >>> stayed = later["id"].isin(first["id"])
        >>> samples = first, later[stayed], later[~stayed]
        >>> pr.Panel.from_samples(*samples, unit="id", variables="numeracy").counts.to_dict()
        {'stayers': 3303, 'dropouts': 904, 'refreshment': 3180, 'excluded': 0}
        """
        arguments = locals() | {"refreshment": None}  # here that is a frame, and no column
        frames = [one_frame(wave1, imputation, "wave1")]
        frames += as_frames(wave2, imputation, "wave2").values()
        roles = Roles.from_arguments(arguments, *(frame.columns for frame in frames))
        fresh = None if refreshment is False else refreshment
        return cls(select_samples(frames[0], frames[1:], fresh, roles, waves), roles)

    @property
    def counts(self) -> pd.Series:
        """Numbers of `stayers` (in every wave), `dropouts`, `refreshment` and `excluded` units.

        Where they can occur, also of the `ineligible`, and of the dropouts who `returned`.
        """
        return pd.Series(self._counts(self._horizon), name="units")

    def _counts(self, horizon: int) -> dict[str, int]:
        possible = {"ineligible": self._units.roles.ineligible is not None, "returned": horizon > 2}
        return {x: n for x, n in self._units.who.counts(horizon).items() if possible.get(x, True)}

    @property
    def flow(self) -> pd.DataFrame:
        """By wave: who entered, what became of those who were still in, and who returned."""
        table = self._units.who.flow(len(self._units.labels))
        table.insert(0, "label", list(self._units.labels))
        return table

    @property
    def item_nonresponse(self) -> pd.DataFrame:
        """By sample and variable: how many of those who were interviewed gave no answer."""
        return self._units.who.skipped(self._horizon)

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each discrete variable, in order."""
        columns = self._survey.columns.values()
        return {column.variable: list(column.labels) for column in columns if column.discrete}

    def stayers(self, *, long: bool = False) -> pd.DataFrame:
        """The frame that the function of a `Likelihood` or a `Statistic` gets.

        Use it to try a model, or for its prior predictive draws. With imputations it is the first.

        Parameters
        ----------
        long : bool
            Whether it has a row for each stayer and wave, as under ``Likelihood(long=True)``.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> data = pr.datasets.simulate_cognition()
        >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="numeracy")
        >>> list(panel.stayers()), list(panel.stayers(long=True))
        (['numeracy_1', 'numeracy_2'], ['id', 'wave', 'numeracy'])
        """
        survey = self._up_to(self._horizon)[0].uncollapsed().survey
        wide = stayers_frame(survey).astype(declared_categoricals(survey))
        return as_long(wide, survey) if long else wide

    def _sections(self) -> list[Section]:
        roles, imputations = self._units.roles, len(self._units.imputations)
        named = {"weight": roles.weight, "cluster": roles.cluster, "stratum": roles.stratum}
        design = "".join(f", {role} {name!r}" for role, name in named.items() if name is not None)
        if roles.replicates:
            design += f", {len(roles.replicate_columns)} replicate weights"
        if imputations > 1:
            design += f", {imputations} imputations"
        variables = who_has_what(self._units, self._survey)
        counts = ", ".join(f"{count} {group}" for group, count in self.counts.items())
        flow = [self.flow] if len(self._units.labels) > 2 else []
        notes = data_notes(self._units, self._survey)
        return [f"Panel: {counts}{design}", variables, *flow, *notes]
