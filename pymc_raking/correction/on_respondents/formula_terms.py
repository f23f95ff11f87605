"""The terms of a user's formula."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
from scipy.linalg import null_space

from pymc_raking.common.arrays import Array, flat, slices_of
from pymc_raking.correction.on_respondents.terms import Priority, Term, observed_rows
from pymc_raking.formulas.syntax import parse
from pymc_raking.formulas.terms import Terms
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.sample import Sample
from pymc_raking.survey.sources import Source

_SHUFFLES = 3


def terms_of_formula(
    sample: Sample, waves: Sequence[int], sources: Sequence[Source], formula: str
) -> list[Term]:
    """The formula's columns in each wave that has their variables; the invariants' only once."""
    waves = waves or sample.waves[:1]  # without terms to balance, it is still checked
    rows = {wave: observed_rows(sample, sources, wave) for wave in waves}
    scopes = {wave: {x.variable: x for x in sample.in_waves(INVARIANT, wave)} for wave in waves}
    scope = {x.variable: x for x in sample.in_waves(*sample.waves[::-1], INVARIANT)}
    everyone = np.concatenate(list(rows.values()))

    def answers(name: str, wave: int) -> Array:
        """Where it was not asked, the stayers' stand in. No term is made of those."""
        column, own = scopes[wave].get(name, scope[name]), rows[wave]
        asked = (name in scopes[wave]) & ((sample.first[own] == 1) | (not column.carried))
        stand_ins = np.resize(sample.stayers.values[column.name], len(own))
        return np.where(asked, sample.values[column.name][own], stand_ins)

    # Every interview as a row, so that levels and transforms are the same in each wave.
    interviews = {name: np.concatenate([answers(name, x) for x in waves]) for name in scope}
    parsed = Terms(parse(formula, scope), scope, interviews, sample.count[everyone])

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
        on_sample = np.zeros(len(sample))
        on_sample[index] = values
        return Term(name, wave, on_sample, Priority.ALWAYS, across)

    columns = dict(zip(parsed.names, evaluate(slice(None)), strict=True))
    made_from = dict(zip(parsed.names, parsed.made_from, strict=True))
    controls = {x.variable for x in sample.in_waves(INVARIANT)}
    varies = [bool(own - controls) for own in parsed.made_from]
    varying = dict(compress(columns.items(), varies))
    invariant = {name: values for name, values in columns.items() if name not in varying}
    # A product with every level of an answer, such as female:happy, implies its other factor.
    if any(own & controls for own in compress(parsed.made_from, varies)):
        rng = np.random.default_rng(0)
        shuffled = (
            list(compress(evaluate(rng.permutation(len(everyone))), varies))
            for _ in range(_SHUFFLES)
        )
        invariant |= _implied(np.array(list(varying.values())).T, shuffled)
    terms = [term(name, INVARIANT, everyone, values) for name, values in invariant.items()]
    for wave, own in zip(waves, slices_of(map(len, rows.values())), strict=True):
        for name, values in varying.items():
            if made_from[name] <= scopes[wave].keys():
                carried = any(scopes[wave][x].carried for x in made_from[name])
                terms.append(term(f"{name} in wave {wave}", wave, rows[wave], values[own], carried))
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
