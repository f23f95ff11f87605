"""A check is a value, a limit, and advice for when it fails."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.errors import warn


class Check(NamedTuple):
    name: str
    value: float
    limit: float
    ok: bool
    advice: str


def at_most(name: str, value: float, limit: float, advice: str) -> Check:
    ok = bool(value <= limit)
    return Check(name, float(value), float(limit), ok, "" if ok else advice)


def at_least(name: str, value: float, limit: float, advice: str) -> Check:
    return at_most(name, -value, -limit, advice)._replace(value=float(value), limit=float(limit))


def note(name: str, advice: str, value: float = np.nan) -> Check:
    """Something to say in the summary, without a warning."""
    return Check(name, float(value), np.nan, True, advice)


def failure(name: str, cause: str, remedy: str) -> Check:
    """A check that fails if there is a `cause`."""
    return Check(name, np.nan, np.nan, not cause, f"{cause} {remedy}" if cause else "")


def as_table(checks: Iterable[Check]) -> pd.DataFrame:
    return (
        pd.DataFrame(checks, columns=Check._fields)
        .rename(columns={"name": "check"})
        .set_index("check")
    )


def worst_of(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Of each check, the first verdict that fails, or else the first."""
    if len(tables) == 1:
        return tables[0]
    stacked = pd.concat(tables)
    worst = stacked.sort_values("ok", kind="stable")
    return worst[~worst.index.duplicated()].loc[stacked.index.unique()]


def warn_of_failures(table: pd.DataFrame) -> None:
    for advice in table.loc[~table["ok"].astype(bool), "advice"]:
        warn(advice)
