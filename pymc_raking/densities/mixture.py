"""A mixture of multivariate normals, each written as a chain of regressions."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_raking.common.arrays import (
    Array,
    Points,
    Tensor,
    log_sum_exp,
    normalised,
    slices_of,
    sum_to,
    weighted_quantile,
)
from pymc_raking.densities.factor import Observations, Support
from pymc_raking.densities.likelihood import NumericalFactor
from pymc_raking.densities.linear import Linear, Prepared
from pymc_raking.densities.regressors import Priors
from pymc_raking.errors import ConvergenceError

_COLLAPSED_LOG_SD = np.log(1e-3)
#: A share of zero would have no gradient.
_LEAST_SHARE = 1e-30


class Mixture(NumericalFactor):
    """A normal mixture. Gamma is the shares' log odds, then each component's for each link."""

    def __init__(self, links: Sequence[Linear], components: int, priors: Priors) -> None:
        first = links[0]
        super().__init__(first.source, [x.responses[0] for x in links], first.parents, first.rows)
        self._links, self._k, self._priors = links, components, priors
        self._share = f"{self.name}_share"
        self._slices = slices_of(len(link.estimate) for link in links)
        trials = [self._em(start, 25) for start in self._starts()]
        finished = (
            self._em(self._membership(gamma, self.at_rows), 300)
            for gamma in sorted((x for x in trials if x is not None), key=self.total, reverse=True)
        )
        start = next((gamma for gamma in finished if gamma is not None), None)
        if start is None:
            raise ConvergenceError(
                f"A component of the mixture for {self} collapses onto tied values. Use fewer "
                "components, or treat the variable as discrete."
            )
        self.maximise(start, ["a component"] * len(start))

    def _starts(self) -> Iterator[Array]:
        """Starting memberships: groups along each variable, the main axis, and the distance."""
        weight = self.rows.weight
        data = np.column_stack([at.outcome for at in self.at_rows])
        pooled = zip(self._links, self.at_rows, strict=True)
        distance = -sum(link.log_density(link.estimate[None], at)[0] for link, at in pooled)
        main_axis = np.linalg.eigh((data.T * weight) @ data)[1][:, -1]
        for position in (*data.T, data @ main_axis, np.asarray(distance)):
            for skew in (1.0, 0.4, 2.5):
                cuts = weighted_quantile(
                    position, weight, (np.arange(1, self._k) / self._k) ** skew
                )
                group = np.searchsorted(cuts, position)
                yield 0.01 / self._k + 0.99 * (group == np.arange(self._k)[:, None])

    def _em(self, membership: Array, steps: int) -> Array | None:
        """Gamma after some steps of the EM algorithm, or `None` if a component collapses."""
        for _ in range(steps):
            weights = membership * self.rows.weight
            sizes = weights.sum(axis=1)
            if sizes.min() <= self._slices[-1].stop:
                return None
            parts = [[link.least_squares(weight) for link in self._links] for weight in weights]
            if min(gamma[-1] for part in parts for gamma in part) < _COLLAPSED_LOG_SD:
                return None
            gamma = np.concatenate([np.log(sizes[1:] / sizes[0]), *map(np.concatenate, parts)])
            previous, membership = membership, self._membership(gamma, self.at_rows)
            if np.abs(membership - previous).max() < 1e-5:
                break
        return gamma

    def _split(self, gammas: Array) -> tuple[Array, Array]:
        """The log shares, and each component's gamma."""
        odds = np.hstack([np.zeros((len(gammas), 1)), gammas[:, : self._k - 1]])
        return odds - log_sum_exp(odds, 1), gammas[:, self._k - 1 :].reshape(
            len(gammas), self._k, -1
        )

    def prepare(self, points: Points) -> list[Prepared]:
        return [link.prepare(points) for link in self._links]

    def _terms(self, gammas: Array, at: list[Prepared]) -> Array:
        """Log share plus log density of the links that `at` has: (draws, components, *points)."""
        log_shares, parts = self._split(gammas)
        parts = parts.reshape(log_shares.size, -1)
        terms = log_shares.reshape(-1, *[1] * at[0].outcome.ndim)
        for link, span, where in zip(self._links, self._slices, at, strict=False):
            terms = terms + link.log_density(parts[:, span], where)
        return terms.reshape(*log_shares.shape, *terms.shape[1:])

    def _membership(self, gamma: Array, at: list[Prepared]) -> Array:
        return normalised(self._terms(gamma[None], at)[0], 0)

    def log_density(self, gammas: Array, at: list[Prepared]) -> Array:
        return log_sum_exp(self._terms(gammas, at), 1)[:, 0]

    def log_densities(self, gammas: Array, points: Points) -> dict[str, Array]:
        at = self.prepare(points)
        joint = [self.log_density(gammas, at[: k + 1]) for k in range(len(at))]
        terms = np.diff(joint, axis=0, prepend=0)
        return {column.name: term for column, term in zip(self.responses, terms, strict=True)}

    def scores(self, gamma: Array, at: list[Prepared]) -> Array:
        (log_shares,), (parts,) = self._split(gamma[None])
        membership = self._membership(gamma, at)
        scores = [(membership.T - np.exp(log_shares)).T[1:]]
        for part, share in zip(parts, membership, strict=True):
            for link, span, where in zip(self._links, self._slices, at, strict=True):
                scores.append(share * link.scores(part[span], where))
        return np.concatenate(scores)

    def backward(self, gamma: Array, cotangents: Array, at: list[Prepared]) -> Array:
        (log_shares,), (parts,) = self._split(gamma[None])
        membership = self._membership(gamma, at)
        weights = sum_to(cotangents, membership.shape[1:])
        totals = weights.reshape(len(weights), -1) @ membership.reshape(self._k, -1).T
        gradients = [(totals - totals.sum(axis=1, keepdims=True) * np.exp(log_shares))[:, 1:]]
        for part, share in zip(parts, membership, strict=True):
            for link, span, where in zip(self._links, self._slices, at, strict=True):
                gradients.append(link.backward(part[span], weights * share, where))
        return np.hstack(gradients)

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        (log_shares,), (parts,) = self._split(gamma[None])
        names = [column.name for column in self.responses]
        component = rng.choice(self._k, len(points[names[0]]), p=np.exp(log_shares))
        versions = []
        for part in parts:
            version = dict(points)
            for link, span in zip(self._links, self._slices, strict=True):
                version |= link.simulate(part[span], version, rng)
            versions.append(version)
        return {name: np.choose(component, [x[name] for x in versions]) for name in names}

    def declare(self, observations: Observations) -> Tensor:
        import pymc as pm

        defaults = [partial(pm.Dirichlet, a=np.full(self._k, 2.0))]
        defaults += [partial(pm.Normal, sigma=2.5), partial(pm.Gamma, alpha=1.0, beta=0.5)] * len(
            self._links
        )
        parameters = [
            self._priors.declare(name, dims, default)
            for (name, dims), default in zip(self.dims.items(), defaults, strict=True)
        ]
        self._declare_unscaled(dict(zip(self.dims, parameters, strict=True)))
        self._observe(parameters, observations)
        return parameters

    def _observe(self, parameters: Sequence[Tensor], observations: Observations) -> None:
        """Declare each response as a mixture, whose shares the responses before it have updated."""
        import pymc as pm
        import pytensor.tensor as pt

        shares = parameters[0]
        for link, coef, variance in zip(
            self._links, parameters[1::2], parameters[2::2], strict=True
        ):
            distribution, arguments = link.distribution(coef, variance, observations)
            components, column = distribution.dist(**arguments), link.responses[0]
            observations.observe(column, pm.Mixture, w=shares, comp_dists=components)
            answers = observations.answer(column, self.responses)[:, None]
            updated = pt.special.softmax(pt.log(shares) + pm.logp(components, answers), axis=-1)
            shares = updated + _LEAST_SHARE

    def unscaled(self, named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: x for link in self._links for name, x in link.unscaled(named).items()}

    def symbolic_log_density(self, parameters: Tensor, at: list[Prepared]) -> Tensor:
        import pytensor.tensor as pt

        links = list(zip(self._links, parameters[1::2], parameters[2::2], at, strict=True))
        terms = [
            pt.log(parameters[0][k])
            + sum(
                x.symbolic_log_density((coef[k], variance[k]), where)
                for x, coef, variance, where in links
            )
            for k in range(self._k)
        ]
        return pt.logsumexp(pt.stack(terms), axis=0)

    def to_named(self, gammas: Array) -> dict[str, Array]:
        log_shares, parts = self._split(gammas)
        named = {self._share: np.exp(log_shares)}
        for link, span in zip(self._links, self._slices, strict=True):
            for name, values in link.to_named(
                parts[..., span].reshape(log_shares.size, -1)
            ).items():
                named[name] = values.reshape(*log_shares.shape, *values.shape[1:])
        return named

    def from_named(self, draws: Mapping[str, Array]) -> Array:
        """Gamma with the components in the estimate's order, which undoes any label switching."""
        from scipy.optimize import linear_sum_assignment

        log_shares = np.log(draws[self._share])
        merged = {
            name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items() if name in self.dims
        }
        parts = np.hstack([link.from_named(merged) for link in self._links])
        parts = parts.reshape(*log_shares.shape, -1)
        reference = self._split(self.estimate[None])[1][0]
        for draw, part in enumerate(parts):
            order = linear_sum_assignment(((reference[:, None] - part) ** 2).sum(axis=2))[1]
            parts[draw], log_shares[draw] = part[order], log_shares[draw, order]
        return np.hstack([log_shares[:, 1:] - log_shares[:, :1], parts.reshape(len(parts), -1)])

    @property
    def supports(self) -> dict[str, Support]:
        return {
            name: Support(lower=support.lower, heavy=True)
            for link in self._links
            for name, support in link.supports.items()
        }

    @property
    def dims(self) -> dict[str, dict[str, list[str]]]:
        component = {f"{self.name}_component": [str(k + 1) for k in range(self._k)]}
        by_link = {
            name: component | dims for link in self._links for name, dims in link.dims.items()
        }
        return {self._share: component} | by_link
