"""The terms of a user's formula."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from pymc_raking._arrays import flat
from pymc_raking._types import Array
from pymc_raking.correction.on_respondents.terms import Priority, Term, observed_rows
from pymc_raking.data.formula_syntax import parse
from pymc_raking.data.formulas import Terms
from pymc_raking.data.sample import INVARIANT, Sample

_SHUFFLES = 3


def terms_of_formula(
    sample: Sample, waves: Sequence[int], sources: Sequence[str], formula: str
) -> list[Term]:
    """The formula's columns in each wave, and once each those of the invariants alone."""
    waves = waves or sample.waves[:1]  # without terms to balance, it is still checked
    rows = {wave: observed_rows(sample, sources, wave) for wave in waves}
    scopes = {wave: {x.variable: x for x in sample.in_waves(INVARIANT, wave)} for wave in waves}
    scope, everyone = scopes[waves[0]], np.concatenate(list(rows.values()))
    # Every interview as a row, so that levels and transforms are the same in each wave.
    interviews = {
        name: np.concatenate([sample.values[scopes[x][name].name][rows[x]] for x in waves])
        for name in scope
    }
    parsed = Terms(parse(formula, scope), scope, interviews)

    def matrix(answers_from: Array) -> Array:
        """The model matrix, where each row takes its time-varying answers from another."""
        points = {
            column.name: interviews[name]
            if column.wave == INVARIANT
            else interviews[name][answers_from]
            for name, column in scope.items()
        }
        return np.column_stack([flat(x, everyone.shape) for x in parsed.evaluate(scope, points)])

    def term(name: str, wave: int, index: Array, values: Array) -> Term:
        on_sample = np.zeros(len(sample))
        on_sample[index] = values
        return Term(name, wave, on_sample, Priority.ALWAYS)

    columns, rng = matrix(np.arange(len(everyone))), np.random.default_rng(0)
    changes = np.vstack(
        [columns - matrix(rng.permutation(len(everyone))) for _ in range(_SHUFFLES)]
    )
    varies, names = changes.any(axis=0), np.array(parsed.names, object)
    invariant = dict(zip(names[~varies], columns.T[~varies], strict=True))
    # A product with every level of an answer, such as female:happy, implies its other factor.
    for number, combination in enumerate(_unchanging(changes[:, varies]).T, 1):
        values = columns[:, varies] @ combination
        if np.ptp(values) > 1e-9 * np.abs(columns[:, varies] * combination).max():
            invariant[f"implied term {number}"] = values
    terms = [term(name, INVARIANT, everyone, values) for name, values in invariant.items()]
    by_wave = np.split(columns[:, varies], np.cumsum([len(x) for x in rows.values()])[:-1])
    for wave, block in zip(waves, by_wave, strict=True):
        named = zip(names[varies], block.T, strict=True)
        terms += [term(f"{name} in wave {wave}", wave, rows[wave], x) for name, x in named]
    return terms


def _unchanging(changes: Array) -> Array:
    """The combinations of columns whose changes cancel."""
    scale = np.abs(changes).max(axis=0, initial=0)
    if not len(scale):
        return np.empty((0, 0))
    return null_space(np.linalg.qr(changes / scale, mode="r"), 1e-11) / scale[:, None]
