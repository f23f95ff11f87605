"""The units' answers as numbers or level codes, alike in every wave and imputation."""

from collections.abc import Sequence

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.data.matching import Matched
from pymc_raking.data.participation import Participation
from pymc_raking.data.roles import Roles
from pymc_raking.data.sample import INVARIANT, Column
from pymc_raking.data.spellings import warn_of_respelled_levels
from pymc_raking.data.variables import encode


def encode_answers(
    matched: Matched, who: Participation, roles: Roles
) -> tuple[dict[str, Column], dict[str, Array]]:
    """The columns, and their values by imputation and unit. Only answers that are used count."""
    waves = np.array(who.waves)[:, None]
    last = who.last_asked if roles.item_nonresponse == "weight" else who.last
    used = (who.first <= waves) & (waves <= last) & (who.left > 2)
    cohorts = [who.first == wave for wave in who.waves]
    columns, values = {}, {}
    for name in roles.invariant:
        cells = used.any(axis=0) & who.invariant[name]
        coded, levels, ordered = _encoded(
            matched, name, matched.first_filled(name)[:, None], cells, roles
        )
        columns[name], values[name] = Column(name, INVARIANT, levels, ordered), coded[:, 0]
        _check_levels(columns[name], [coded[0][cells & members] for members in cohorts])
    for name in roles.variables:
        cells = used & who.answered[name]
        coded, levels, ordered = _encoded(matched, name, matched.rows, cells, roles)
        for wave in who.waves:
            column = Column(name, wave, levels, ordered)
            columns[column.name], values[column.name] = column, coded[:, wave - 1]
        samples = [cells & (waves == wave) & members for members in cohorts for wave in who.waves]
        _check_levels(column, [coded[0][own] for own in samples if own.any()])
    return columns, values


def _encoded(
    matched: Matched, name: str, rows: Array, cells: Array, roles: Roles
) -> tuple[Array, tuple[object, ...] | None, bool]:
    """Any other cell gets the unit's first answer, so that it does not set equal units apart."""
    found = encode(name, matched.values(name, rows[:, cells].ravel()), name in roles.discrete)
    coded = np.full(rows.shape, found.values[0])
    coded[:, cells] = found.values.reshape(len(rows), -1)
    first = coded[:, cells.argmax(axis=0), np.arange(cells.shape[1])]
    return np.where(cells, coded, first[:, None]), found.levels, found.ordered


def _check_levels(column: Column, samples: Sequence[Array]) -> None:
    if not column.numeric:
        warn_of_respelled_levels(column.variable, column.labels, samples)
