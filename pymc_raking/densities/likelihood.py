"""Maximum likelihood for factors that have no shortcut."""

from abc import ABC
from contextlib import suppress

import numpy as np

from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import ConvergenceError

_ROUNDS = 5
_RESTARTS = 6


class NumericalFactor(Factor, ABC):
    """A factor that finds its estimate and information from its own density and scores.

    Parameters may be redundant, as in a non-centred hierarchy. All the work is done in the
    directions that change the density, scaled to about one standard error.
    """

    def maximise_from_any_start(self, start: Array, labels: list[str]) -> None:
        """As `maximise`, with restarts if components start alike, and so would stay alike."""
        rng = np.random.default_rng(0)
        if not (self._is_finite_at(start) and self._is_degenerate(start, rng)):
            self.maximise(start, labels)
            return
        # Within these directions the components stay alike, and find the data's scale.
        symmetric, trials = self._climbed(start, self.basis(start)), []
        for _ in range(_RESTARTS):
            self.problem = None
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                restart = self._jittered(symmetric, rng)
                self.maximise(restart, labels, self.basis(restart))
                estimate = self.estimate
                trials.append((self.problem is None, self.total(estimate), estimate, self.problem))
        if not trials:
            self.maximise(start, labels)
            return
        *_, self.estimate, self.problem = max(trials, key=lambda trial: trial[:2])

    def _jittered(self, gamma: Array, rng: np.random.Generator) -> Array:
        """Gamma moved at random by half of what one respondent could tell apart."""
        information = np.diag(self._outer_product(gamma)) / self.rows.weight.sum()
        spread = np.where(information > 0, information, 1) ** -0.5
        # A share of identical components has no effect, and its information is only rounding.
        loss = [self.total(gamma) - self.total(gamma + step) for step in np.diag(spread)]
        spread = np.where(
            np.abs(loss) > 1e-3 * self.rows.weight.sum(), spread, np.minimum(spread, 1)
        )
        return gamma + spread / 2 * rng.standard_normal(len(gamma))

    def _is_degenerate(self, gamma: Array, rng: np.random.Generator) -> bool:
        """Whether fewer directions change the density here than they do nearby."""
        with np.errstate(all="ignore"):
            nearby = self._jittered(gamma, rng)
            return self.basis(gamma).shape[1] < self.basis(nearby).shape[1]

    def maximise(self, start: Array, labels: list[str], basis: Array | None = None) -> None:
        """Maximise the likelihood, and set `estimate`, or else `problem`."""
        self.estimate = start
        if not self._is_finite_at(start):
            raise ConvergenceError(
                f"The likelihood of {self}, or its gradient, is not finite at the start. Check "
                "that the data lie in the distribution's support, and set initval= on "
                "its parameters."
            )
        if basis is None or not basis.size:
            basis = np.eye(len(start)) / np.sqrt(self.rows.weight.sum())
        for _ in range(_ROUNDS):
            self.estimate = self._climbed(self.estimate, basis)
            with np.errstate(all="ignore"):
                basis = self.basis(self.estimate)
                if self._polish(basis):
                    self._check_interior(labels)
                    return
        self.problem = ConvergenceError(
            f"The likelihood of {self} did not reach a maximum; a parameter may be running to the "
            "edge of its range. Set initval= near the answer, use a simpler family, or use "
            "model.sample, whose priors keep it finite."
        )

    def _is_finite_at(self, gamma: Array) -> bool:
        return bool(np.isfinite(self.total(gamma)) and np.isfinite(self._gradient(gamma)).all())

    def _climbed(self, start: Array, basis: Array) -> Array:
        """The best point that a quasi-Newton search finds along the columns of `basis`."""
        from scipy.optimize import minimize

        def objective(step: Array) -> tuple[float, Array]:
            gamma = start + basis @ step
            total = self.total(gamma)
            if not np.isfinite(total):
                return np.inf, np.zeros_like(step)
            return -total, -self._gradient(gamma) @ basis

        if not basis.size:
            return start
        with np.errstate(all="ignore"):  # line searches overshoot; callers check the end
            found = minimize(
                objective, np.zeros(basis.shape[1]), jac=True, options={"maxiter": 300}
            )
        return start + basis @ found.x

    def information(self, gamma: Array) -> Array:
        basis = self.basis(gamma)
        dual = self._outer_product(gamma) @ basis
        return dual @ self.curvature(gamma, basis) @ dual.T

    def solve_information(self, gradients: Array) -> Array:
        basis = self.basis(self.estimate)
        return gradients @ basis @ np.linalg.solve(self.curvature(self.estimate, basis), basis.T)

    def total(self, gamma: Array) -> float:
        """The weighted log-likelihood."""
        return float(self.rows.weight @ self.log_density(gamma[None], self.at_rows)[0])

    def _gradient(self, gamma: Array) -> Array:
        return self.backward(gamma, self.rows.weight[None], self.at_rows)[0]

    def _outer_product(self, gamma: Array) -> Array:
        """The weighted sum of the scores' outer products."""
        scores = np.nan_to_num(
            self.forward(gamma, np.eye(len(gamma)), self.at_rows), posinf=0, neginf=0
        )
        return (scores * self.rows.weight) @ scores.T

    def basis(self, gamma: Array) -> Array:
        """As columns, the directions that change the density, each about one standard error."""
        outer = self._outer_product(gamma)
        scale = np.sqrt(np.diag(outer))
        scale[scale == 0] = np.inf
        values, vectors = np.linalg.eigh(np.nan_to_num(outer / np.outer(scale, scale)))
        keep = values > 1e-13 * values.max()
        return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]

    def curvature(self, gamma: Array, basis: Array) -> Array:
        """The information along the columns of `basis`."""
        step = 1e-3
        slopes = [
            self._gradient(gamma - step * x) - self._gradient(gamma + step * x) for x in basis.T
        ]
        curvature = np.reshape(slopes, basis.T.shape) @ basis / (2 * step)
        return (curvature + curvature.T) / 2

    def _polish(self, basis: Array) -> bool:
        """Finish by Newton's method, and return whether that converged."""
        curvature = self.curvature(self.estimate, basis)
        if not (
            basis.size and np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0
        ):
            return False
        inverse, gamma = matrix_power(curvature, -1), self.estimate
        for _ in range(10):
            step = inverse @ (self._gradient(gamma) @ basis)
            if not np.abs(step).max() < 1:
                return False
            gamma = gamma + basis @ step
            if np.abs(step).max() < 1e-7:
                self.estimate = gamma
                return True
        return False

    def _check_interior(self, labels: list[str]) -> None:
        """Set `problem` if the maximum is at infinity, where a step costs no likelihood."""
        best = self.total(self.estimate)
        for direction in self.basis(self.estimate).T:
            if any(best - self.total(self.estimate + x) < 1e-3 for x in (direction, -direction)):
                self.problem = ConvergenceError(
                    f"In the density of {self}, {labels[np.abs(direction).argmax()]!r} runs to the "
                    "edge of its range. Fix its value, use a simpler family, or use model.sample."
                )
