"""Compare two covariance matrices over all linear contrasts of the parameters at once."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from pymc_raking.common.arrays import Array, standard_errors

#: Of a correlation matrix. A smaller eigenvalue is an identity, as when shares sum to one.
_IDENTITY = 1e-11
#: A parameter with less of a contrast's largest part is left out of its description.
_NEGLIGIBLE = 0.02


def standard_contrasts(cov: Array) -> Array:
    """Rows of coefficients that span all contrasts with a variance, uncorrelated and of sd one."""
    errors = standard_errors(cov)
    scale = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    varies = values > _IDENTITY
    return (vectors[:, varies] / np.sqrt(values[varies])).T * scale


def error_ratios(cov: Array, reference: Array) -> tuple[Array, Array]:
    """The extreme ratios of a contrast's standard error under `cov` to that under `reference`.

    They are the roots of the generalised eigenvalues, least first. Each comes with its contrast.
    """
    basis = standard_contrasts(reference)
    values, vectors = np.linalg.eigh(basis @ cov @ basis.T)
    return np.sqrt(np.maximum(values, 0)), vectors.T @ basis


def simplest(contrasts: Array, errors: Array) -> Array:
    """As many contrasts with the same span, each in as few parameters as elimination leaves."""
    standardised = contrasts * errors
    pivots = np.sort(qr(standardised, mode="r", pivoting=True)[1][: len(contrasts)])
    reduced = np.linalg.solve(standardised[:, pivots], standardised)
    matters = np.abs(reduced) > _NEGLIGIBLE * np.abs(reduced).max(axis=1, keepdims=True)
    rows = np.divide(reduced, errors, out=np.zeros(reduced.shape), where=matters)
    return np.array([row / row[np.flatnonzero(row)[-1]] for row in rows])


def as_text(contrast: Array, names: Sequence[str]) -> str:
    """A contrast in the syntax of `derive`, with the last parameter first."""
    parts = []
    for k in np.flatnonzero(contrast)[::-1]:
        factor = f"{abs(contrast[k]):.2g} * ".removeprefix("1 * ")
        parts.append(f"{'+' if contrast[k] > 0 else '-'} {factor}`{names[k]}`")
    return " ".join(parts).removeprefix("+ ")
