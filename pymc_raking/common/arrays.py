"""The types and the small numerical helpers that several layers share."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_raking.errors import DataError

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
#: Column name to values, all broadcastable together. Discrete columns hold level codes.
Points: TypeAlias = Mapping[str, Array]
#: A PyTensor variable.
Tensor: TypeAlias = Any
RandomSeed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


#: The most multiplications for which OpenBLAS starts no threads of its own.
_UNTHREADED_PRODUCT = 2**18


def common_shape(arrays: Iterable[Array]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(array.shape for array in arrays))


def flat(array: Array, shape: tuple[int, ...]) -> Array:
    """The array broadcast to `shape`, as a vector."""
    return np.broadcast_to(array, shape).ravel()


def by_few_rows(left: Array, right: Array) -> Array:
    """``left @ right``, in pieces that BLAS keeps on one thread, as our threads fill the cores."""
    if (rows := _UNTHREADED_PRODUCT // max(right.size, 1)) < 2:  # it would be read again and again
        return left @ right
    product = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    for start in range(0, len(left), rows):
        np.matmul(left[start : start + rows], right, out=product[start : start + rows])
    return product


def as_view(index: Array) -> Array | slice:
    """Rising positions as a slice if they have no gap, so that indexing copies nothing."""
    unbroken = len(index) and index[-1] - index[0] == len(index) - 1
    return slice(index[0], index[-1] + 1) if unbroken else index


def ordered_codes(key: Array) -> tuple[Array, int]:
    """Whole numbers from zero in the order of the key's values, and a bound on them.

    Whole numbers in a short range serve as they are, which is far quicker than hashing them.
    """
    if key.dtype.kind in "bi" and len(key):
        low, high = int(key.min()), int(key.max())
        if high - low < 2 * len(key):
            codes = key.astype(np.int64, copy=False)
            return codes - low if low else codes, high - low + 1
    codes, distinct = pd.factorize(key, sort=True)
    return codes, len(distinct)


def sum_to(batch: Array, shape: Sequence[int]) -> Array:
    """Undo broadcasting on every axis after the first."""
    axes = tuple(k for k, size in enumerate(shape, 1) if size == 1 and batch.shape[k] > 1)
    return batch.sum(axis=axes, keepdims=True) if axes else batch


def log_sum_exp(values: Array, axis: int | tuple[int, ...]) -> Array:
    """SciPy's ``logsumexp`` with the axes kept, but several times quicker on small arrays."""
    peak = values.max(axis=axis, keepdims=True)
    peak[~np.isfinite(peak)] = 0
    with np.errstate(divide="ignore"):
        return peak + np.log(np.exp(values - peak).sum(axis=axis, keepdims=True))


def normalised(log_mass: Array, axis: int | tuple[int, ...]) -> Array:
    """Masses that total one along `axis`, or zero where there is no mass at all."""
    peak = log_mass.max(axis=axis, keepdims=True)
    mass = np.exp(log_mass - np.where(np.isfinite(peak), peak, 0))
    return mass / np.maximum(mass.sum(axis=axis, keepdims=True), 1)


def mean_and_sd(
    values: Array, weight: Array, *, centre_in_place: bool = False
) -> tuple[Array, Array]:
    """The weighted mean and standard deviation along the first axis."""
    share = weight / weight.sum()
    mean = share @ values
    centred = np.subtract(values, mean, out=values if centre_in_place else None)
    return mean, np.sqrt(np.einsum("i,i...,i...->...", share, centred, centred))


def weighted_quantile(values: Array, weight: Array, level: Array | float) -> Array:
    order = np.argsort(values)
    return reached_at(values[order], weight[order], level)


def reached_at(values: Array, weight: Array, level: Array | float) -> Array:
    """The first value, in the order given, by which that share of the weight has been passed."""
    passed = np.cumsum(weight)
    return values[np.searchsorted(passed[:-1], level * passed[-1])]


def slices_of(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes lie in the vector that joins them."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def matrix_power(matrix: Array, power: float, cutoff: float = 1e-12) -> Array:
    """A power of a symmetric matrix, with negative and negligible eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(matrix)
    keep = values > cutoff * values.max(initial=0)
    return (vectors[:, keep] * values[keep] ** power) @ vectors[:, keep].T


def scaled_inverse(matrix: Array, cutoff: float = 1e-12) -> Array:
    """A generalised inverse of a covariance or information matrix, whatever its units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    outer = np.outer(scale, scale)
    return matrix_power(matrix / outer, -1, cutoff) / outer


def dependent_columns(design: Array) -> list[int]:
    """Columns that the earlier ones determine."""
    basis = np.empty((len(design), 0))
    dependent = []
    for k, column in enumerate(design.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= 1e-11 * np.linalg.norm(column):
            dependent.append(k)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return dependent


def random_generator(random_seed: RandomSeed) -> np.random.Generator:
    """A generator from a user's ``random_seed``."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise DataError(
            "random_seed must be a whole number of at least 0, or a NumPy Generator; got "
            f"{random_seed!r}."
        ) from None


def with_covariance(values: Array, cov: Array) -> Array:
    """The rows, moved linearly about their mean as little as gives them this covariance."""
    centred = values - values.mean(axis=0)
    have, want = (np.where(x > 0, x, 1) for x in (centred.std(axis=0), np.sqrt(np.diag(cov))))
    standard = centred / have
    whitening = matrix_power(standard.T @ standard / (len(values) - 1), -0.5)
    colouring = matrix_power(cov / np.outer(want, want), 0.5) * want
    return values.mean(axis=0) + standard @ whitening @ colouring


def standard_errors(cov: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(cov), 0))


#: Values that agree to so many digits of the largest one are the same level.
_DIGITS = 10


#: Every decimal of so many digits survives being stored as a float32.
_FLOAT32_DIGITS = 6


def difference_as_written(left: Any, right: Any, *summands: Any) -> Any:
    """``left - right``, but zero if it is only the rounding of those or of what they add up."""
    difference = left * 1.0 - right * 1.0
    largest = reduce(np.fmax, (abs(x * 1.0) for x in (left, right, *summands)))
    return difference * (abs(difference) > np.minimum(1e-12 * largest, 1e-6))


def merging_decimals(values: Array) -> int | None:
    """The decimals to round to, if some values differ by noise alone, as 0.3 - 0.2 and 0.1 do."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2:
        return None
    decimals = max(_DIGITS - int(np.ceil(np.log10(np.abs(distinct).max()))), 1)
    return decimals if len(np.unique(distinct.round(decimals))) < len(distinct) else None


def rounded(values: Any, decimals: int | None) -> Any:
    """The values rounded, and with -0.0 as 0.0, which labels would tell apart."""
    return values if decimals is None else np.round(values, decimals) + 0.0


def without_float32_noise(values: Array) -> Array:
    """The values as they were written, if a float32 has made 0.1 into 0.10000000149."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        if (single != values).any() or not (values % 1).any():
            return values
        digits = np.floor(np.log10(np.abs(np.where(values == 0, 1, values)))) + 1
        scale = 10.0 ** np.maximum(_FLOAT32_DIGITS - digits, 0)
        written = np.round(values * scale) / scale
        return written if (written.astype(np.float32) == single).all() else values
