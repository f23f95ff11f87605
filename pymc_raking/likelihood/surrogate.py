"""Draw from a posterior whose likelihood is an integral for each person, in few evaluations.

A sampler needs tens of gradients for a draw, and each would integrate every person. So it runs on a
surrogate, with the model's own priors, and each draw is then weighted by one exact value.

The log-likelihood is nearly quadratic in its totals u under the persons' scores. Those follow from
the inputs that the parameters give to the persons' distributions, such as a linear predictor or a
covariance. The surrogate takes u as a quadratic in these inputs. It thus keeps the ridges of a
hierarchy, and the shape of an sd near zero.
"""

from math import ceil

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from scipy.linalg import qr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, progress, waiting
from pymc_raking.densities.hmc import Normal
from pymc_raking.graphs.ops import Callback
from pymc_raking.likelihood.expansion import Expansion, slopes, totals
from pymc_raking.likelihood.samplers import Sampled, Sampler, Settings
from pymc_raking.likelihood.user_model import UserModel

#: With more inputs, only their squares are used, or the pilot would need too many draws.
_MOST_CROSSED = 45
_REFITS = 2


def _inputs(model: UserModel) -> Tensor:
    """All that the shared parameters hand to the persons' random variables, as one vector."""
    built = model.built
    shared = [model.space.variable_of(x) for x in model.space.starts]
    names = {x.name for x in model.data_terms}
    graphs = [*built.model.observed_RVs, *(x for name, x in built.summands if name in names)]
    random = {x for x in graph_inputs(graphs, shared) if isinstance(x.type, RandomType)}
    of_parameters, handed = set(shared), []
    for node in toposort(graphs, shared):
        if random & set(node.inputs):
            random |= set(node.outputs)
            handed += node.inputs
        elif of_parameters & set(node.inputs):
            of_parameters |= set(node.outputs)
    inputs = [x for x in dict.fromkeys([*handed, *graphs]) if x in of_parameters]
    floats = [x for x in inputs if getattr(x, "dtype", "").startswith("float")]
    return pt.concatenate([x.ravel() for x in built.space.in_values(floats)])


@np.errstate(all="ignore")
def _straightened(inputs: Tensor, centre: Expansion) -> Tensor:
    """The inputs, with the reciprocal of any that can grow for ever at a bounded cost.

    Such are a negative binomial's shape and Student's degrees of freedom.
    """
    model, function = centre.model, centre.model.space.function([inputs])
    inverted = np.zeros(function(centre.point[None])[0].shape[1], bool)
    for direction in np.eye(len(centre.point))[model.is_transformed]:
        points = centre.point + np.outer([4, 8, 12], direction)
        first, second = np.abs(np.diff(model.likelihood(points) @ centre.weights))
        if second < first / 10:
            _, before, after = function(points)[0]
            inverted |= after / before > 5
    return inputs ** pytensor.shared(1.0 - 2 * inverted) if inverted.any() else inputs


class Surrogate:
    """A `graph` close to the log-likelihood under the weights of `centre`, divided by `scale`."""

    @building_graphs()
    def __init__(self, centre: Expansion, scale: float) -> None:
        self._model, informed = centre.model, centre.informed()
        values, vectors = np.linalg.eigh(informed.information)
        local = informed.combined(vectors[:, values > 0])
        self._one_sided, self._information = local.one_sided, values[values > 0] / scale
        #: The exact log-likelihood's totals under these columns are itself and then u.
        self.columns = (
            centre.weights[:, None] * np.c_[np.full(len(local.scores), 1 / scale), local.scores]
        )
        self._origin = totals(self._model, centre.point[None], self.columns)[0]

        inputs = _straightened(_inputs(self._model), centre)
        function = self._model.space.function([inputs])
        jacobian = slopes(lambda points: function(points)[0], centre.point, centre.directions)
        chosen = _independent_rows(jacobian)
        vectors, values, _ = np.linalg.svd(jacobian[chosen], full_matrices=False)
        whitening = vectors / values
        at_centre = function(centre.point[None])[0][0, chosen]
        t = (inputs[pytensor.shared(chosen)] - pytensor.shared(at_centre)) @ pytensor.shared(
            whitening
        )
        crossed = len(chosen) <= _MOST_CROSSED
        first, second = np.triu_indices(len(chosen)) if crossed else np.diag_indices(len(chosen))
        # Beyond the pilot draws u goes on straight. A parabola would turn back, to a false mode.
        self._reach = pytensor.shared(np.full(len(chosen), np.inf))
        near = pt.clip(t, -self._reach, self._reach)
        features = pt.concatenate([t, near[first] * near[second]])
        self._features = self._model.space.function([features])

        self.size = len(chosen) + len(first)
        coefficients = np.zeros((self.size, len(local.directions)))
        u_slopes = centre.scores.T @ self.columns[:, 1:]
        coefficients[: len(chosen)] = np.linalg.lstsq(jacobian[chosen].T @ whitening, u_slopes)[0]
        self._coefficients = pytensor.shared(coefficients)
        self._offset = pytensor.shared(np.zeros(len(local.directions)))
        self._score = pytensor.shared(centre.weights @ local.scores / scale)
        u = features @ self._coefficients + self._offset
        self.graph = ((self._score - pytensor.shared(self._information) * u / 2) * u).sum()

    def u(self, points: Array) -> Array:
        return self._features(points)[0] @ self._coefficients.get_value() + self._offset.get_value()

    def errors(self, points: Array, exact: Array) -> Array:
        """The exact log-likelihood less this one, from the `exact` totals under `columns`."""
        u = self.u(points)
        return exact[:, 0] - ((self._score.get_value() - self._information * u / 2) * u).sum(axis=1)

    def refit(self, points: Array, exact: Array) -> None:
        """Fit u by least squares, and then tilt the surrogate by what is left."""
        usable = np.isfinite(exact).all(axis=1)
        points, exact, ones = points[usable], exact[usable], np.ones(usable.sum())
        t = self._features(points)[0][:, : len(self._reach.get_value())]
        self._reach.set_value(1.5 * np.abs(t).max(axis=0))
        design = np.c_[ones, self._features(points)[0]]
        found = np.linalg.lstsq(design, (exact - self._origin)[:, 1:])[0]
        # Where all scores have one sign, u is not monotone, and the tangent serves better.
        found[0, self._one_sided] = 0
        found[1:, self._one_sided] = self._coefficients.get_value()[:, self._one_sided]
        self._offset.set_value(found[0])
        self._coefficients.set_value(found[1:])
        tilt = np.linalg.lstsq(np.c_[ones, self.u(points)], self.errors(points, exact))[0]
        self._score.set_value(self._score.get_value() + tilt[1:])


def _independent_rows(matrix: Array) -> Array:
    """The positions of rows that span all rows, as far from collinear as can be."""
    rows = matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    triangle, order = qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: (np.abs(np.diag(triangle)) > 1e-5).sum()])


def _importance(errors: Array) -> Array:
    """Importance weights that average one in each row."""
    weights = np.exp(np.fmax(errors, -np.inf) - np.nanmax(errors, axis=-1, keepdims=True))
    return weights / weights.mean(axis=-1, keepdims=True)


def _efficiency(errors: Array) -> float:
    """Kish's effective share of the draws."""
    return float(1 / np.mean(_importance(errors) ** 2))


def sample_integrated(
    centre: Expansion, scale: float, guess: Normal, settings: Settings, columns: Array
) -> tuple[Sampled, Array]:
    """Draws under the weights of `centre` over `scale`, and their totals under `columns`."""
    model, show = centre.model, settings.nuts["progressbar"]
    surrogate = Surrogate(centre, scale)
    sampler = Sampler(model.space, model.log_prior + surrogate.graph, guess)
    if "nuts" not in settings.nuts:  # small steps cost little here, and spare divergences at bounds
        settings = settings._replace(nuts={"target_accept": 0.9, **settings.nuts})
    quiet = {**settings.nuts, "progressbar": False, "quiet": True, "initvals": None}
    size = 120 + 2 * surrogate.size
    pilot = settings._replace(chains=1, draws=size, nuts=quiet)
    for _ in range(_REFITS):
        with waiting("Fitting a surrogate", show):
            points = sampler(pilot).points
            exact = totals(model, points, surrogate.columns)
            was_close = _efficiency(surrogate.errors(points, exact)) > thresholds.SURROGATE_AIM
            surrogate.refit(points, exact)
        if was_close:
            break
    points, name, statistics = sampler(settings)
    columns = np.c_[surrogate.columns[:, 0], columns]
    some = slice(0, None, ceil(len(points) / size))
    with waiting("Checking the surrogate", show):
        exact = totals(model, points[some], columns)
    if (
        len(exact) > size / 2
        and _efficiency(surrogate.errors(points[some], exact)) > thresholds.SURROGATE_IS_EXACT
    ):
        u = np.c_[np.ones(len(points)), surrogate.u(points)]
        return Sampled(points, name, statistics), u @ np.linalg.lstsq(u[some], exact[:, 1:])[0]
    with progress("Weighting the draws", len(points), show) as advance:
        exact = totals(model, points, columns, advance)
    errors = surrogate.errors(points, exact)
    if not _efficiency(errors) >= thresholds.SURROGATE_EFFICIENCY:
        sampled = sample_exactly(model, centre.weights / scale, guess, settings)
        return sampled, totals(model, sampled.points, columns)[:, 1:]
    picks = _resampled(_importance(errors.reshape(settings.chains, -1)), settings.rng)
    statistics = statistics.map(
        lambda x: x.copy(data=x.values.reshape(len(points), -1)[picks].reshape(x.shape))
    )
    return Sampled(points[picks], name, statistics), exact[picks, 1:]


def _resampled(weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling of each chain. Copies stay side by side, so ArviZ sees the loss."""
    chains, draws = weights.shape
    marks = np.arange(draws) + rng.random((chains, 1))
    picks = [np.searchsorted(*pair) for pair in zip(weights.cumsum(axis=1), marks, strict=True)]
    return (np.minimum(picks, draws - 1) + draws * np.arange(chains)[:, None]).ravel()


def sample_exactly(model: UserModel, weights: Array, guess: Normal, settings: Settings) -> Sampled:
    """Sample the integrals themselves, where no surrogate serves. It takes minutes."""
    last: dict[bytes, tuple[Array, Array]] = {}

    def total(point: Array) -> tuple[Array, Array]:
        if (key := point.tobytes()) not in last:
            last.clear()
            last[key] = model.likelihood.total(point[None], weights)
        return last[key]

    with building_graphs():
        callback = Callback.like(guess.centre[:1], lambda x: total(x)[0], lambda x, _: total(x)[1])
        point = pt.concatenate([x.ravel() for x in model.space.starts])
        log_density = model.log_prior + callback(pt.specify_shape(point, len(guess.centre)))[0]
    in_process = settings._replace(nuts={"cores": 1, **settings.nuts}, tries_hmc=False)
    return Sampler(model.space, log_density, guess)(in_process)
