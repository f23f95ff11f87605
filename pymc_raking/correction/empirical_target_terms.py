"""The balance terms that come from a question: its target's own, or those of the user's formula.

Theta follows from the means of some functions of all waves. Each has a part in a single wave, which
shows when the other waves' answers are replaced: by one stayer's, or by this wave's as if nobody
changed. From ``y_1 * y_2`` the first leaves the value and the second its square. Once those parts
are balanced, only the association between the waves is taken from the stayers. With more waves, the
part in each history is found in the same way.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pymc_raking.common.arrays import Array, Points, flat, slices_of
from pymc_raking.correction.empirical_terms import Priority, Term, observed_rows
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.formulas.syntax import parse
from pymc_raking.formulas.terms import Terms
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.sources import Source, panel_in


class _Probe(NamedTuple):
    """The rows on which one wave's terms are needed, and the columns' values to try there."""

    wave: int
    rows: Array
    values: Points
    across: bool = False


def terms_of_target(
    survey: SurveyData, waves: Sequence[int], sources: Sequence[Source], target: BoundTarget
) -> list[Term]:
    """Each wave's part of the functions whose means determine the target."""
    stayers, probes = survey.stayers, list(_probes(survey, waves, sources))
    values = {
        name: np.concatenate([observed, *(probe.values[name] for probe in probes)])[:, None, None]
        for name, observed in stayers.values.items()
    }
    ends = np.cumsum([len(stayers.index), *(len(probe.rows) for probe in probes)])
    cells = Cells(survey.columns, values, {}, (ends[-1], 1, 1), empirical=True)
    # The stayers come first and carry all the mass, which gives a rough theta to work at.
    masses, count = np.zeros(cells.shape), survey.count[stayers.index]
    masses[: ends[0], 0, 0] = count / count.sum()
    try:
        functions = [
            (function, Priority.IF_ROOM if part.balances_exactly else Priority.NEVER)
            for part in target.on(cells).parts
            for function in part.balance_terms(masses)
        ]
    except DataError:  # undefined for answers that nobody gave together
        return []
    terms = []
    for number, (function, priority) in enumerate(functions, 1):
        on_stayers, *probed = np.split(np.broadcast_to(function, cells.shape).ravel(), ends[:-1])
        parts = np.zeros((len(probes), len(survey)))
        for part, probe, found in zip(parts, probes, probed, strict=True):
            part[probe.rows] = found - parts[0, probe.rows]  # the first is the invariants' part
            varies = np.ptp(part[stayers.index]) > 1e-9 * np.abs(on_stayers).max()
            if varies and np.isfinite(part).all():
                where = f"wave {probe.wave}" if probe.wave else "the invariant variables"
                where = f"waves 1 to {probe.wave}" if probe.across else where
                name = f"the target's term {number} in {where}"
                terms.append(Term(name, probe.wave, part, priority, probe.across))
    return terms


def _probes(
    survey: SurveyData, waves: Sequence[int], sources: Sequence[Source]
) -> Iterator[_Probe]:
    """For each wave, its answers with the other waves' held at one stayer's, or equal to them."""
    typical = _typical_stayer(survey)
    for wave in (INVARIANT, *waves):
        rows = observed_rows(survey, sources, wave)
        columns = [x for x in survey.in_waves(INVARIANT, wave) if not x.carried]
        known = {x.variable: survey.values[x.name][rows] for x in columns}
        held = {name: np.full(len(rows), survey.values[name][typical]) for name in survey.columns}
        held |= {x.name: known[x.variable] for x in columns}
        yield _Probe(wave, rows, held)
        if wave != INVARIANT:
            same = {name: known.get(x.variable, held[name]) for name, x in survey.columns.items()}
            yield _Probe(wave, rows, same)

        if 1 in waves and 1 < wave < survey.waves[-1]:
            rows = survey.sources[panel_in(wave)].index
            history = {
                x.name: survey.values[x.name][rows] for x in survey.in_waves(*range(wave + 1))
            }
            later = survey.in_waves(*survey.waves[wave:])
            held = {x.name: np.full(len(rows), survey.values[x.name][typical]) for x in later}
            unchanged = {x.name: history.get(f"{x.variable}_{wave}", held[x.name]) for x in later}
            yield from (_Probe(wave, rows, history | x, across=True) for x in (held, unchanged))


def _typical_stayer(survey: SurveyData) -> int:
    """The row whose answers are nearest to the median or the commonest level."""
    stayers = survey.stayers
    count, distance = survey.count[stayers.index], np.zeros(len(stayers.index))
    for column in survey.in_waves(*survey.waves):
        values = stayers.values[column.name]
        if column.discrete:
            distance -= np.bincount(values, count)[values] / count.sum()
        else:
            distance += np.abs(values - np.median(values)) / (values.std() or 1)
    return int(stayers.index[distance.argmin()])


_SHUFFLES = 3


def terms_of_formula(
    survey: SurveyData, waves: Sequence[int], sources: Sequence[Source], formula: str
) -> list[Term]:
    """The formula's columns in each wave that has their variables; the invariants' only once."""
    waves = waves or survey.waves[:1]  # without terms to balance, it is still checked
    rows = {wave: observed_rows(survey, sources, wave) for wave in waves}
    scopes = {wave: {x.variable: x for x in survey.in_waves(INVARIANT, wave)} for wave in waves}
    scope = {x.variable: x for x in survey.in_waves(*survey.waves[::-1], INVARIANT)}
    everyone = np.concatenate(list(rows.values()))

    def answers(name: str, wave: int) -> Array:
        """A variable's answers in a wave, with unused stand-ins where it was not asked."""
        column, index = scopes[wave].get(name, scope[name]), rows[wave]
        asked = (name in scopes[wave]) & ((survey.first[index] == 1) | (not column.carried))
        stand_ins = np.resize(survey.stayers.values[column.name], len(index))
        return np.where(asked, survey.values[column.name][index], stand_ins)

    # Every interview as a row, so that levels and transforms are the same in each wave.
    interviews = {name: np.concatenate([answers(name, x) for x in waves]) for name in scope}
    parsed = Terms(parse(formula, scope), scope, interviews, survey.count[everyone])

    def evaluate(answers_from: Array | slice) -> list[Array]:
        """The model matrix's columns, where each row takes its varying answers from another."""
        points = {
            column.name: interviews[name]
            if column.wave == INVARIANT
            else interviews[name][answers_from]
            for name, column in scope.items()
        }
        return [flat(x, everyone.shape) for x in parsed.evaluate(scope, points)]

    def term(name: str, wave: int, index: Array, values: Array, across: bool = False) -> Term:
        on_sample = np.zeros(len(survey))
        on_sample[index] = values
        return Term(name, wave, on_sample, Priority.ALWAYS, across)

    columns = dict(zip(parsed.names, evaluate(slice(None)), strict=True))
    made_from = dict(zip(parsed.names, parsed.made_from, strict=True))
    controls = {x.variable for x in survey.in_waves(INVARIANT)}
    varies = [bool(variables - controls) for variables in parsed.made_from]
    varying = dict(compress(columns.items(), varies))
    invariant = {name: values for name, values in columns.items() if name not in varying}
    # A product with every level of an answer, such as female:happy, implies its other factor.
    if any(variables & controls for variables in compress(parsed.made_from, varies)):
        rng = np.random.default_rng(0)
        shuffled = (
            list(compress(evaluate(rng.permutation(len(everyone))), varies))
            for _ in range(_SHUFFLES)
        )
        invariant |= _implied(np.array(list(varying.values())).T, shuffled)
    terms = [term(name, INVARIANT, everyone, values) for name, values in invariant.items()]
    for wave, part in zip(waves, slices_of(map(len, rows.values())), strict=True):
        for name, values in varying.items():
            if made_from[name] <= scopes[wave].keys():
                carried = any(scopes[wave][x].carried for x in made_from[name])
                terms.append(
                    term(f"{name} in wave {wave}", wave, rows[wave], values[part], carried)
                )
    return terms


def _implied(columns: Array, shuffled: Iterable[Sequence[Array]]) -> dict[str, Array]:
    """The combinations of columns that stay as they are when the answers are shuffled."""
    changes = np.vstack([np.linalg.qr(columns - np.array(x).T, mode="r") for x in shuffled])
    scale = np.linalg.norm(changes, axis=0)
    scale[scale == 0] = 1
    found = {}
    for number, combination in enumerate(null_space(changes / scale, 1e-11).T / scale, 1):
        values = columns @ combination
        if np.ptp(values) > 1e-9 * np.abs(columns * combination).max():
            found[f"implied term {number}"] = values
    return found
