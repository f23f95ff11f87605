"""The masses, and the coefficients' derivatives by the implicit function theorem.

Each takes the namespace `xp` of its arrays (NumPy, PyTensor or JAX), and any leading dimensions.
"""

from collections.abc import Sequence
from typing import Any

#: Only a row without weight can pass this, and zero times infinity would be NaN.
_LARGEST_LOG = 600.0


# PyTensor's batched matrix product has no forward derivative, hence these two.
def _combine(terms: Any, coefficients: Any) -> Any:
    return (terms * coefficients[..., None, :]).sum(axis=-1)


def _total(masses: Any, terms: Any) -> Any:
    return (masses[..., None] * terms).sum(axis=-2)


def factors(xp: Any, terms: Any, weights: Any, target: Any, coefficients: Any) -> Any:
    """What each weight is multiplied by, so that the products total one."""
    logs = _combine(terms - target[..., None, :], coefficients)
    tilt = xp.exp(xp.minimum(logs, _LARGEST_LOG))
    return tilt / (weights * tilt).sum(axis=-1, keepdims=True)


def _at_solution(xp: Any, inputs: Sequence[Any], coefficients: Any) -> tuple[Any, Any, Any]:
    terms, weights, target, _ = inputs
    factor = factors(xp, terms, weights, target, coefficients)
    masses = weights * factor
    return factor, masses, terms - _total(masses, terms)[..., None, :]


def forward(xp: Any, inputs: Sequence[Any], outputs: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The change in the coefficients for changes in terms, weights, target and penalty."""
    (coefficients, inverse), (of_terms, of_weights, of_target, of_penalty) = outputs, tangents
    factor, masses, centred = _at_solution(xp, inputs, coefficients)
    of_masses = factor * of_weights + masses * _combine(of_terms, coefficients)
    of_means = _total(of_masses, centred) + _total(masses, of_terms)
    return _combine(inverse, of_target - of_means - of_penalty * coefficients)


def reverse(xp: Any, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> list[Any]:
    """The transpose of `forward`."""
    coefficients, inverse = outputs
    factor, masses, centred = _at_solution(xp, inputs, coefficients)
    of_target = _combine(inverse, cotangent)
    by_row = _combine(centred, of_target)
    by_entry = of_target[..., None, :] + by_row[..., None] * coefficients[..., None, :]
    return [-masses[..., None] * by_entry, -factor * by_row, of_target, -of_target * coefficients]
