"""What each column is for, from the arguments of `Panel`'s constructors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_raking.data.frames import as_column, as_names
from pymc_raking.data.missing import Missing, MissingCodes
from pymc_raking.errors import DataError, listing


@dataclass(frozen=True)
class Roles:
    unit: str
    variables: list[str]
    invariant: list[str]
    discrete: list[str]
    weight: str | None
    cluster: str | None
    stratum: str | None
    missing: MissingCodes
    lonely_stratum: str

    @classmethod
    def from_arguments(
        cls,
        unit: Any,
        names: Sequence[Any],
        design: Sequence[Any],
        missing: Missing,
        lonely_stratum: str,
    ) -> "Roles":
        """`names` are variables, invariant and discrete; `design` weight, cluster and stratum."""
        variables, invariant, discrete = map(as_names, names)
        weight, cluster, stratum = map(as_column, ("weight", "cluster", "stratum"), design)
        return cls(
            as_column("unit", unit), variables, invariant, discrete, weight, cluster, stratum,
            MissingCodes(missing), lonely_stratum,
        )  # fmt: skip

    def __post_init__(self) -> None:
        if not self.variables or not all(isinstance(name, str) for name in self.measured):
            raise DataError("variables= needs the name of at least one column, as text.")
        by_wave = [f"{name}_{wave}" for name in self.variables for wave in (1, 2)]
        for names in ([self.unit, *self.measured], [*by_wave, *self.invariant]):
            clashes = [name for name, count in Counter(names).items() if count > 1]
            if clashes:
                raise DataError(
                    f"The name {listing(clashes)} clashes: it has two roles, or is also another "
                    "variable's name with a wave's suffix. List it once, or rename the column."
                )
        unknown = [x for x in [*self.discrete, *self.missing.columns] if x not in self.measured]
        if unknown:
            raise DataError(f"{listing(unknown)} must also be in variables= or invariant=.")

    @property
    def measured(self) -> list[str]:
        return [*self.variables, *self.invariant]

    @property
    def design(self) -> list[str]:
        return [name for name in (self.weight, self.cluster, self.stratum) if name is not None]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.unit, *self.measured, *self.design]))

    def without_codes(self, *frames: pd.DataFrame) -> list[pd.DataFrame]:
        """All of the data, with the declared codes missing. Nothing should look at it before."""
        cleaned = [frame.copy(deep=False) for frame in frames]
        for frame in cleaned:
            for name in (name for name in self.measured if name in frame):
                frame[name] = self.missing.mask(name, frame[name])
        self.missing.warn_of_unmatched(self.measured)
        return cleaned
