"""From a plan to replicate weights, in whose columns all sources of noise add up."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import warn_of_failures
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.plan import Plan
from pymc_raking.inference.reweighting import Reweighting
from pymc_raking.results.weights import ExportedNames, ReplicateWeights
from pymc_raking.survey.design import ReplicateDesign

#: Weights that are raked in one call.
_CHUNK = 1_000_000


class _Replicate(NamedTuple):
    #: The stayers' masses in the imputations where it differs from the full sample.
    masses: dict[int, Array]
    #: What its squared deviation is multiplied by.
    coefficient: float


def exported(plan: Plan, count: int, rng: np.random.Generator) -> ReplicateWeights:
    """Imputations are stacked, each with the same total."""
    evidence, copies = evidence_of(plan), [Reweighting(x.correction) for x in plan.answers]
    warn_of_failures(evidence.table("checks"))
    of_design = [x for k in range(len(copies)) for x in _of_design(copies, k, count, rng)]
    replicates = [*of_design, *_of_deltas(copies), *_of_imputing(copies)]
    columns: dict[str, dict[int, Array]] = {"weight": {}}
    columns |= {f"replicate_{k}": x.masses for k, x in enumerate(replicates, 1)}
    size = np.mean([len(copy.full) for copy in copies])
    table = {
        name: size * np.concatenate([own.get(k, copy.full) for k, copy in enumerate(copies)])
        for name, own in columns.items()
    }
    coefficients = np.array([x.coefficient for x in replicates])
    scale = float(np.median(coefficients[coefficients > 0]))
    names = ExportedNames().avoiding(plan.scope.panel._units.roles.taken_names)
    return ReplicateWeights(
        pd.DataFrame(table, evidence.table("attrition").index),
        scale,
        coefficients / scale,
        min(plan.scope.degrees_of_freedom, len(of_design) - 1),
        plan.attrs("replicate weights") | {"names_in_file": list(names)},
    )


def _of_design(
    copies: list[Reweighting], position: int, count: int, rng: np.random.Generator
) -> Iterator[_Replicate]:
    """The replicates take the copies in turn. Moving all at once would average out their noise."""
    own, sample = copies[position], copies[position].correction.sample
    supplied = sample.design if isinstance(sample.design, ReplicateDesign) else None
    coefficients = supplied.coefficients if supplied else np.full(count, 1 / count)
    turns = np.arange(position, len(coefficients), len(copies))
    for part in np.array_split(turns, 1 + len(turns) * len(sample) // _CHUNK):
        if len(part):
            found = (
                own.under(supplied.factors.T[part])
                if supplied
                else own.resampled(len(part), rng, False)
            )
            for masses, reach, coefficient in zip(*found, coefficients[part], strict=True):
                yield _Replicate({position: masses}, coefficient * (len(copies) / reach) ** 2)


def _of_deltas(copies: list[Reweighting]) -> Iterator[_Replicate]:
    for moves in zip(*(copy.doubted_deltas() for copy in copies), strict=True):
        pairs = list(zip(copies, moves, strict=True))
        reach = min(copy.moved(move).reach[0] for copy, move in pairs)
        yield _Replicate({k: x.full + reach * move for k, (x, move) in enumerate(pairs)}, reach**-2)


def _of_imputing(copies: list[Reweighting]) -> Iterator[_Replicate]:
    """Each copy alone, which gives Rubin's variance between them."""
    count = len(copies)
    for alone in range(count if count > 1 else 0):
        masses = {k: count * (k == alone) * copy.full for k, copy in enumerate(copies)}
        yield _Replicate(masses, (1 + 1 / count) / (count - 1))
