"""Whether the data plainly reject a family, however little that may matter."""

import numpy as np
from scipy.special import chdtrc

from pymc_raking.checks.density_fit import SIMULATED, simulations
from pymc_raking.common.arrays import weighted_quantile
from pymc_raking.common.types import Array
from pymc_raking.correction.interface import Correction
from pymc_raking.data.column import INVARIANT, Column

_BINS = 6
#: How often a true family is rejected, at most.
_LEVEL = 0.001


def is_rejected(correction: Correction) -> bool:
    """Cross each answer with each other column, in the data and in a simulation from the fit.

    That shows ties, skewness, curved regressions and the wrong dependence between waves.
    """
    sample, p_values = correction.sample, []
    for factors, simulated in simulations(correction):
        rows = factors[0].rows
        if factors[0].responses[0].wave == INVARIANT or any(x.problem for x in factors):
            continue
        if any(np.isnan(values).any() for values in simulated.values()):
            continue
        size = 1 / (1 / rows.effective_size + 1 / SIMULATED)
        columns = sorted((sample.columns[name] for name in rows.values), key=lambda x: -x.wave)
        binned = [_bins(x, rows.values[x.name], simulated[x.name], rows.weight) for x in columns]
        for k, first in enumerate(binned):
            if columns[k].wave != INVARIANT:
                for second in binned[k + 1 :] or [first]:
                    observed, fitted = (
                        a * (_most(second) + 1) + b for a, b in zip(first, second, strict=True)
                    )
                    p_values.append(_p_value(observed, rows.weight, fitted, size))
    return bool(p_values) and min(p_values) < _LEVEL / len(p_values)


def _most(bins: tuple[Array, Array]) -> int:
    return max(codes.max() for codes in bins)


def _bins(column: Column, observed: Array, simulated: Array, weight: Array) -> tuple[Array, Array]:
    if column.discrete:
        return observed, simulated
    edges = np.unique(weighted_quantile(observed, weight, np.arange(1, _BINS) / _BINS))
    return np.searchsorted(edges, observed), np.searchsorted(edges, simulated)


def _p_value(observed: Array, weight: Array, fitted: Array, size: float) -> float:
    """Freeman and Tukey's test, whose square roots keep a nearly empty cell from deciding it."""
    cells = _most((observed, fitted)) + 1
    seen = size * np.bincount(observed, weight, cells) / weight.sum()
    expected = size * np.bincount(fitted, minlength=cells) / len(fitted)
    used = seen + expected > 0
    gaps = np.sqrt(seen) + np.sqrt(seen + 1) - np.sqrt(4 * expected + 1)
    return float(chdtrc(used.sum(), (gaps[used] ** 2).sum()))
