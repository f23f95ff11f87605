"""The Bayesian bootstrap of a survey design, as random multipliers on the weights.

Each sampling unit gets a gamma variable of mean one, which is called its mass. Normalised within
strata, those are Dirichlet.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from pymc_raking.common.arrays import Array, Tensor, matrix_power
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.design import NOISE_SD, ReplicateDesign

#: With two units in a stratum the concentration should be zero; this loses 2% of their spread.
_LEAST_CONCENTRATION = 0.02


class _Tilt(NamedTuple):
    """An exponential tilt of independent masses, which gives some totals the design's variance."""

    #: Orthonormal columns, whose totals under independent masses have unit variance.
    basis: Array
    #: The square root of the totals' design-based covariance, less the identity.
    stretch: Array

    @classmethod
    def towards_design(cls, survey: SurveyData, influence: Array) -> "_Tilt":
        weighted = (influence * survey.weight[:, None])[survey.design.people]
        weighted /= np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        basis = orth(weighted, 1e-8)
        scores = np.pad(basis, [(0, survey.design.noise_rows), (0, 0)]) / survey.weight[:, None]
        root = matrix_power(survey.covariance(scores), 0.5)
        return cls(basis, root - np.eye(len(root)))

    def logs(self, masses: Tensor) -> Tensor:
        """The log of the factor on each mass."""
        return (masses - 1) @ self.basis @ self.stretch @ self.basis.T


class Multipliers:
    """Draws a mass of mean one for each sampling unit: a cluster, or else a row.

    Among n units of a stratum, a Dirichlet concentration of (n - 2) / n gives a total the design's
    variance, with its factor n / (n - 1). `inflation` multiplies each unit's part in that variance,
    as in some saved posteriors.

    Replicate weights give no units to draw. So each row is one, and the draws are tilted until the
    estimates with this `influence` function vary as the replicates say.
    """

    def __init__(
        self, survey: SurveyData, influence: Array | None = None, inflation: Array | float = 1.0
    ) -> None:
        design, self._tilt, people = survey.design, None, survey.design.people
        if not design.has_sampling_units and influence is not None and influence[people].any():
            self._tilt = _Tilt.towards_design(survey, influence)
        noise_rows, design = design.noise_rows, design.without_noise_rows()
        self._cluster = design.cluster
        if design.cluster is None:  # a collapsed row holds several units
            self._stratum, self._count = design.stratum, survey.count[people]
            units = (survey.weight**2 / survey.squared_weight)[people]
        else:
            self._stratum = design.cluster_stratum
            self._count = units = np.ones(len(self._stratum))
        self.size, sizes = len(units) + noise_rows, design.sizes
        unsampled = np.maximum(1 - design.fraction, 1e-6)
        exact = ((sizes - 1) / unsampled - 1) / sizes
        by_stratum = np.where(sizes > 1, np.maximum(exact, _LEAST_CONCENTRATION), 1 / unsampled)
        # Without strata or clusters only ratios of masses matter, and Rubin's bootstrap serves.
        self.concentration = units * (1 if design.is_simple else by_stratum[self._stratum])
        self.concentration = self.concentration / inflation
        noise_concentration = np.full(noise_rows, NOISE_SD**-2)
        self.concentration = np.r_[
            np.maximum(self.concentration, _LEAST_CONCENTRATION), noise_concentration
        ]
        self._unusual = np.flatnonzero(np.abs(self.concentration - 1) > 1e-12)
        #: A stratum of one unit is measured against the grand mean if its mass is left free.
        self._free = design.is_simple | ((sizes == 1) & (design.lonely_stratum == "center"))
        self._sizes = np.maximum(sizes, 1)

    def draw(self, rng: np.random.Generator) -> Array:
        """Independent masses of mean one. Saved seeds make this order of draws a file format."""
        # Exponentials are quick, and give the ordinary units the same masses for every target.
        masses, shape = rng.standard_exponential(self.size), self.concentration[self._unusual]
        masses[self._unusual] = rng.standard_gamma(shape) / shape + 1e-300
        return masses

    def on_rows(self, masses: Array) -> Array:
        """A batch of masses as multipliers of the rows' weights."""
        units = len(self._stratum)
        masses, noise = masses[:, :units], masses[:, units:]
        if not self._free.all():
            entries = self._count, (np.arange(units), self._stratum)
            means = masses @ sparse.csr_array(entries, (units, len(self._sizes))) / self._sizes
            masses = masses / np.where(self._free, 1, means)[:, self._stratum]
        if self._tilt:
            masses = masses * np.exp(self._tilt.logs(masses))
        masses = masses if self._cluster is None else masses[:, self._cluster]
        return np.hstack([masses, noise]) if noise.size else masses

    def symbolic(self, masses: Tensor) -> Tensor:
        """`on_rows` as a graph of one draw."""
        import pytensor.tensor as pt

        units, noise = len(self._stratum), None
        if units < self.size:
            masses, noise = masses[:units], masses[units:]
        if not self._free.all():
            means = (
                pt.zeros(len(self._sizes))[self._stratum].inc(masses * self._count) / self._sizes
            )
            masses = masses / pt.where(self._free, 1, means)[self._stratum]
        if self._tilt:
            masses = masses * pt.exp(self._tilt.logs(masses))
        masses = masses if self._cluster is None else masses[self._cluster]
        return masses if noise is None else pt.concatenate([masses, noise])


def perturbations(survey: SurveyData, rng: np.random.Generator) -> Iterator[Array]:
    """Endless relative changes of the weights, under which a total has its design variance."""
    design, multipliers = survey.design, Multipliers(survey)
    while True:
        if isinstance(design, ReplicateDesign):
            yield (design.factors - 1) @ rng.normal(0, np.sqrt(design.coefficients))
        else:
            yield multipliers.on_rows(multipliers.draw(rng)[None])[0] - 1
