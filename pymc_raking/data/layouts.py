"""Each layout as three frames: wave 1, the panel's wave 2, and the refreshment sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.data.frames import GivenValues, as_flags, as_frame, as_ids, select
from pymc_raking.data.roles import Roles
from pymc_raking.data.spellings import respelled_ids
from pymc_raking.data.waves import order_waves
from pymc_raking.errors import DataError, listing, warn

Frames = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]


def split_long(
    frame: pd.DataFrame, roles: Roles, wave: str, waves: Sequence[Any] | None, flag: str | None
) -> Frames:
    if wave in roles.columns:
        raise DataError(f"{wave!r} is the wave column, so it cannot have another role too.")
    data = select(frame, [*roles.columns, wave, *([flag] if flag else [])]).dropna(how="all")
    (data,) = roles.without_codes(data)
    if data[wave].isna().any():
        raise DataError(
            f"{data[wave].isna().sum()} rows have no value in the wave column {wave!r}. "
            "Fill them in or drop them."
        )
    earlier = data[wave].isin(order_waves(data[wave], waves)[:1]).to_numpy()
    if flag is None:
        fresh = _without_wave1_row(as_ids(data[roles.unit]), earlier)
    else:
        fresh = as_flags(data[flag]).to_numpy()
        _refuse_wave1_answers(data[earlier & fresh], roles)
    return data[earlier & ~fresh], data[~earlier & ~fresh], data[~earlier & fresh]


def _without_wave1_row(ids: pd.Index, earlier: Any) -> Any:
    fresh = ~ids.isin(ids[earlier])
    effect = "each such stayer is taken for a dropout and a refreshment unit"
    if message := respelled_ids(str(ids.name), ids[earlier], ids[~earlier], effect):
        if fresh[~earlier].all():
            raise DataError(f"There are no stayers. {message}")
        warn(message)
    return fresh


def split_wide(
    frame: pd.DataFrame, roles: Roles, sources: Mapping[str, Sequence[str]], flag: str | None
) -> Frames:
    if any(isinstance(names, str) or len(names) != 2 for names in sources.values()):
        raise DataError("Map each variable to its two columns: variables={'y': ('y06', 'y08')}.")
    shared = [name for name in roles.columns if name not in sources]
    wanted = [*shared, *(name for names in sources.values() for name in names)]
    data = select(frame, [*wanted, *([flag] if flag else [])])
    first, second = roles.without_codes(
        *(
            data[shared].assign(**{variable: data[names[k]] for variable, names in sources.items()})
            for k in range(2)
        )
    )
    if flag is None:
        seen = [wave[list(sources)].notna().any(axis=1) for wave in (first, second)]
        fresh = ~seen[0] & seen[1]
        if fresh.any():
            warn(
                f"{fresh.sum()} units without wave-1 values are taken as the refreshment sample. "
                "Panel members who skipped those questions would be among them: pass "
                "refreshment= with a column that tells them apart."
            )
    else:
        fresh = as_flags(data[flag])
        _refuse_wave1_answers(first[fresh], roles)
    return first[~fresh], second[~fresh], second[fresh]


def select_samples(wave1: Any, wave2: Any, refreshment: Any, roles: Roles) -> Frames:
    if given := [name for name in roles.columns if isinstance(name, GivenValues)]:
        raise DataError(
            f"{listing(given)} cannot belong to three frames at once. Make it a column of each, "
            "and pass its name."
        )
    first = select(as_frame(wave1, "wave1"), roles.columns, what="wave1")
    needed = [roles.unit, *roles.variables]
    second = select(as_frame(wave2, "wave2"), needed, roles.columns, what="wave2")
    fresh = first.iloc[:0]
    if refreshment is not None:
        frame = as_frame(refreshment, "refreshment")
        fresh = select(frame, roles.columns[1:], [roles.unit], what="refreshment")
        if roles.unit not in fresh:
            fresh[roles.unit] = np.arange(len(fresh))
    first, second, fresh = roles.without_codes(
        *(x.dropna(how="all") for x in (first, second, fresh))
    )
    return first, second, fresh


def _refuse_wave1_answers(rows: pd.DataFrame, roles: Roles) -> None:
    answered = rows[roles.variables].notna().any(axis=1)
    if answered.any():
        answers = pd.unique(rows.loc[answered, roles.variables].to_numpy(object).ravel())
        raise DataError(
            f"Units {listing(rows.loc[answered, roles.unit])} are flagged as refreshment but have "
            f"wave-1 answers, such as {listing(answers[pd.notna(answers)], 3)}. Check the flag and "
            "the order of the waves, or declare such codes with missing=."
        )
