"""Each error and warning of the data layer: a call that meets it, and calls that follow it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_raking as pr
from tests.helpers import panel, survey
from tests.many_waves import long_panel


class Case(NamedTuple):
    #: Words of the message, as they stand in the source.
    phrase: str
    bad: Callable
    remedies: tuple
    #: Whether the command can meet it too.
    command: bool


def case(phrase, bad, *remedies, command=True):
    return Case(phrase, bad, remedies, command)


DATA = survey(400, clusters=12)
THREE = long_panel(n=150, fresh=80)
FRESH, LATER = DATA["id"] >= 240, DATA["wave"] == 2
FIRST, SECOND, NEW = DATA[~LATER], DATA[LATER & ~FRESH], DATA[FRESH]
WIDE = DATA.pivot(index="id", columns="wave", values="y").add_prefix("y_").reset_index()
WIDE["new"] = WIDE["y_1"].isna()


def built(variables="y", /, data=DATA, change=None, **options):
    """A call that builds a panel, with some columns changed first."""
    return lambda: panel(data.assign(**change) if change else data, variables, **options)


def wide(data=WIDE, **options):
    options = {"variables": "y", "refreshment": "new"} | options
    return lambda: pr.Panel.from_wide(data, **options)


def asked(target, variables=("y", "c"), /, data=DATA, density=None, **options):
    """A call that fits a mean, or a regression if it has a tilde."""
    if isinstance(target, str):
        target = pr.Regression(target) if "~" in target else pr.Mean(target)

    def call():
        own = panel(data, list(variables), **options)
        return pr.AttritionModel(own, density=density or pr.Empirical()).fit(target, check=False)

    return call


def read(content, name="data.csv", **options):
    """A call that writes a file in the current folder, and reads it."""

    def call():
        if callable(content):
            content(name)
        else:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return pr.read_table(name, **options)

    return call


def at(column, rows, value, data=DATA):
    """A change of one column in some rows."""
    own = data[column].astype(object if isinstance(value, str) else float)
    return {column: own.mask(np.isin(np.arange(len(data)), rows), value)}


def by_unit(values, data=DATA):
    return np.asarray(values)[pd.factorize(data["id"])[0]]
