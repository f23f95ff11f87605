"""What each column is for, from the arguments of `Panel`'s constructors."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.errors import DataError, is_real, listing, require_choice
from pymc_raking.files.frames import (
    GivenValues,
    SeveralColumns,
    as_column,
    as_names,
    fold,
    warn_of_rounded_ids,
)
from pymc_raking.files.missing import MissingCodes
from pymc_raking.refusals import as_written, require_compatible
from pymc_raking.survey.design import Replicates

_NAMES = ("variables", "invariant", "discrete", "ballot")
_COLUMNS = (
    "unit", "refreshment", "cohort", "ineligible", "imputation", "weight", "cluster", "stratum",
    "fpc",
)  # fmt: skip


@dataclass(frozen=True)
class Roles:
    """The names of the columns in each role, and the options for reading them."""

    variables: list[str]
    invariant: list[str]
    discrete: list[str]
    ballot: list[str]
    unit: str
    refreshment: str | None
    #: Whether the user said that there is no refreshment sample.
    all_in_panel: bool
    cohort: str | None
    ineligible: str | None
    imputation: str | None
    weight: str | None
    cluster: str | None
    stratum: str | None
    #: A column, or one number for all.
    fpc: str | float | None
    replicates: Replicates | None
    replicate_columns: list[str]
    missing: MissingCodes
    lonely_stratum: str
    item_nonresponse: str
    #: The names of all the data's columns, used or not, so that no exported weight takes one.
    taken_names: frozenset[str]
    #: The names of the unit's columns, and last of the wave's, in a long frame of the stayers.
    key_names: tuple[str, ...] = ("unit", "wave")

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], *frames: Iterable[Any]) -> "Roles":
        """The roles in a constructor's `arguments`. `frames` give each frame's column names."""
        replicates = arguments["replicates"]
        if not isinstance(replicates, Replicates | None):
            raise DataError(
                "replicates= must say how the weights were made, as in "
                "Replicates(['rep1', 'rep2'], type='BRR')."
            )
        fields: dict[str, Any] = {name: as_names(arguments[name]) for name in _NAMES}
        fields |= {name: as_column(name, arguments.get(name)) for name in _COLUMNS}
        if all_in_panel := fields["refreshment"] is False or fields["refreshment"] is np.False_:
            fields["refreshment"] = None
        return cls(
            **fields,
            all_in_panel=all_in_panel,
            replicates=replicates,
            replicate_columns=replicates._among(frames[0]) if replicates else [],
            missing=MissingCodes(arguments["missing"]),
            lonely_stratum=arguments["lonely_stratum"],
            item_nonresponse=arguments["item_nonresponse"],
            taken_names=frozenset(fold(name) for frame in frames for name in frame),
            key_names=(
                *_given_names(fields["unit"], "unit"),
                *_given_names(as_column("wave", arguments.get("wave")), "wave"),
            ),
        )

    def __post_init__(self) -> None:
        if not self.variables or not all(isinstance(name, str) for name in self.measured):
            raise DataError("variables= needs the name of at least one column, as text.")
        self.require_distinct_names(waves=2)
        named = [*self.discrete, *self.ballot, *self.missing.columns]
        if unknown := [name for name in named if name not in self.measured]:
            raise DataError(f"{listing(unknown)} must also be in variables= or invariant=.")
        require_choice("item_nonresponse", self.item_nonresponse, ("exclude", "weight"))
        names = "cohort", "refreshment", "replicates", "cluster", "stratum", "fpc"
        given = as_written(**{name: getattr(self, name) for name in names})
        require_compatible(*given, *as_written(refreshment=self.all_in_panel))
        if self.weight in self.replicate_columns:
            raise DataError(f"The replicates include the weight {self.weight!r}. Leave it out.")

    def require_distinct_names(self, waves: int) -> None:
        by_wave = [f"{name}_{wave}" for name in self.variables for wave in range(1, waves + 1)]
        rewritten = [name for name in (self.ineligible, self.imputation) if name is not None]
        for names in ([self.unit, *self.measured, *rewritten], [*by_wave, *self.invariant]):
            clashes = [name for name, count in Counter(names).items() if count > 1]
            if clashes:
                raise DataError(
                    f"The name {listing(clashes)} clashes: it has two roles, or is also another "
                    "variable's name with a wave's suffix. List it once, or rename the column."
                )

    @property
    def measured(self) -> list[str]:
        return [*self.variables, *self.invariant]

    @property
    def weights_for_skipping(self) -> bool:
        return self.item_nonresponse == "weight"

    @property
    def design(self) -> list[str]:
        """The columns that a unit has one value of, apart from the replicate weights."""
        fpc: Any = None if is_real(self.fpc) else self.fpc
        return [x for x in (self.weight, self.cluster, self.stratum, fpc) if x is not None]

    @property
    def columns(self) -> list[str]:
        marks = self.refreshment, self.cohort, self.ineligible, self.imputation
        names = [self.unit, *self.measured, *self.design, *self.replicate_columns, *marks]
        return [name for name in dict.fromkeys(names) if name is not None]

    def without_codes(self, *frames: pd.DataFrame) -> list[pd.DataFrame]:
        """The frames with the declared codes missing. Nothing should read them before this."""
        cleaned = [frame.copy(deep=False) for frame in frames]
        for frame in cleaned:
            for name in (name for name in self.measured if name in frame):
                frame[name] = self.missing.mask(name, frame[name])
            for key in (x for x in (self.unit, self.cluster, self.stratum) if x in frame):
                warn_of_rounded_ids(str(key), frame[key])
        self.missing.warn_of_unmatched(self.measured)
        return cleaned


def _given_names(column: Any, otherwise: str) -> list[str]:
    """The names of a key's columns, or `otherwise` if the user named none."""
    if isinstance(column, SeveralColumns):
        return column.parts
    return [otherwise if column is None or isinstance(column, GivenValues) else column]
