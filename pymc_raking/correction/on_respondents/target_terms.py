"""The terms that a target itself uses.

Theta follows from the means of some functions of all waves. Each has a part in a single wave, which
shows when the other waves' answers are replaced: by one stayer's, or by this wave's as if nobody
changed. From ``y_1 * y_2`` the first leaves the value and the second its square. Once those parts
are balanced, only the association between the waves is taken from the stayers. With more waves,
the part in each history is found in the same way.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, Points
from pymc_raking.correction.on_respondents.terms import Priority, Term, observed_rows
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.sample import Cells, Sample
from pymc_raking.survey.sources import Source, panel_in


class _Probe(NamedTuple):
    """The rows on which one wave's terms are needed, and the columns' values to try there."""

    wave: int
    rows: Array
    values: Points
    across: bool = False


def terms_of_target(
    sample: Sample, waves: Sequence[int], sources: Sequence[Source], target: BoundTarget
) -> list[Term]:
    stayers, probes = sample.stayers, list(_probes(sample, waves, sources))
    values = {
        name: np.concatenate([own, *(probe.values[name] for probe in probes)])[:, None, None]
        for name, own in stayers.values.items()
    }
    ends = np.cumsum([len(stayers.index), *(len(probe.rows) for probe in probes)])
    cells = Cells(sample.columns, values, {}, (ends[-1], 1, 1), empirical=True)
    # The stayers come first and carry all the mass, which gives a rough theta to work at.
    masses, count = np.zeros(cells.shape), sample.count[stayers.index]
    masses[: ends[0], 0, 0] = count / count.sum()
    try:
        functions = [
            (function, Priority.IF_ROOM if part.exact_ingredients else Priority.NEVER)
            for part in target.on(cells).parts
            for function in part.ingredients(masses)
        ]
    except DataError:  # undefined for answers that nobody gave together
        return []
    terms = []
    for number, (function, priority) in enumerate(functions, 1):
        on_stayers, *probed = np.split(np.broadcast_to(function, cells.shape).ravel(), ends[:-1])
        parts = np.zeros((len(probes), len(sample)))
        for part, probe, found in zip(parts, probes, probed, strict=True):
            part[probe.rows] = found - parts[0, probe.rows]  # the first is the invariants' part
            varies = np.ptp(part[stayers.index]) > 1e-9 * np.abs(on_stayers).max()
            if varies and np.isfinite(part).all():
                where = f"wave {probe.wave}" if probe.wave else "the invariant variables"
                where = f"waves 1 to {probe.wave}" if probe.across else where
                name = f"the target's term {number} in {where}"
                terms.append(Term(name, probe.wave, part, priority, probe.across))
    return terms


def _probes(sample: Sample, waves: Sequence[int], sources: Sequence[Source]) -> Iterator[_Probe]:
    typical = _typical_stayer(sample)
    for wave in (INVARIANT, *waves):
        rows = observed_rows(sample, sources, wave)
        own = [x for x in sample.in_waves(INVARIANT, wave) if not x.carried]
        known = {x.variable: sample.values[x.name][rows] for x in own}
        held = {name: np.full(len(rows), sample.values[name][typical]) for name in sample.columns}
        held |= {x.name: known[x.variable] for x in own}
        yield _Probe(wave, rows, held)
        if wave != INVARIANT:
            same = {name: known.get(x.variable, held[name]) for name, x in sample.columns.items()}
            yield _Probe(wave, rows, same)

        if 1 in waves and 1 < wave < sample.waves[-1]:
            rows = sample.sources[panel_in(wave)].index
            history = {
                x.name: sample.values[x.name][rows] for x in sample.in_waves(*range(wave + 1))
            }
            later = sample.in_waves(*sample.waves[wave:])
            held = {x.name: np.full(len(rows), sample.values[x.name][typical]) for x in later}
            unchanged = {x.name: history.get(f"{x.variable}_{wave}", held[x.name]) for x in later}
            yield from (_Probe(wave, rows, history | x, across=True) for x in (held, unchanged))


def _typical_stayer(sample: Sample) -> int:
    """The row whose answers are nearest to the median or the commonest level."""
    stayers = sample.stayers
    count, distance = sample.count[stayers.index], np.zeros(len(stayers.index))
    for column in sample.in_waves(*sample.waves):
        values = stayers.values[column.name]
        if column.discrete:
            distance -= np.bincount(values, count)[values] / count.sum()
        else:
            distance += np.abs(values - np.median(values)) / (values.std() or 1)
    return int(stayers.index[distance.argmin()])
