"""The factors' posteriors by HMC: through their own shortcuts, or on their PyMC model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import slices_of
from pymc_raking.common.types import Array
from pymc_raking.data.sample import Sample
from pymc_raking.densities.draws import Gammas, declare_all, read_draws
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.samplers.hamiltonian import Run, sample_nearly_normal
from pymc_raking.plumbing.draws import Variable, draws_dataset
from pymc_raking.running.progress import progress
from pymc_raking.running.threads import building_graphs, map_threads


def draw_by_hmc(
    factors: Sequence[Factor],
    sample: Sample,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Gammas, dict[str, Any]]:
    """As `draw_by_nuts`, without the factors that are left to NUTS.

    An option of `pm.sample` asks for it. `cores` alone does so only for a PyMC model.
    """
    if set(options) - {"progressbar", "quiet", "cores"}:
        return {}, {}
    shortcuts = {factor: own for factor in factors if (own := factor.log_posterior())}
    # A user's prior can tie any factors together, so if one needs the model, all take it.
    in_model = len(shortcuts) < len(factors)
    rows = max(len(sample.sources[factor.source].weight) for factor in factors)
    if in_model and ("cores" in options or rows > thresholds.MOST_INTERPRETED_ROWS):
        return {}, {}
    count, seeds = chains * draws, rng.integers(2**62, size=len(factors))
    streams = dict(zip(factors, map(np.random.default_rng, seeds), strict=True))
    bar = progress("Drawing the densities", len(factors), options["progressbar"])
    with bar as advance:
        if in_model:
            model = _Unconstrained(factors, sample, rows)
            run = model.sample(count, streams[factors[0]], lambda x: advance(x * len(factors)))
            if run is None:
                return {}, {}
            posterior = draws_dataset(model.variables(run.points), chains)
            groups = {"posterior": posterior, "sample_stats": _statistics([run], chains)}
            return read_draws(factors, posterior), groups

        def run_one(x: Factor) -> Run | None:
            return sample_nearly_normal(shortcuts[x], x.estimate, count, streams[x], advance)

        found = zip(factors, map_threads(run_one, factors), strict=True)
        runs = {factor: run for factor, run in found if run is not None}
    groups = {"sample_stats": _statistics(list(runs.values()), chains)} if runs else {}
    return {factor: run.points for factor, run in runs.items()}, groups


def _statistics(runs: Sequence[Run], chains: int) -> Any:
    """Of independent runs, as if they were one."""
    joined: dict[str, Any] = {
        "lp": np.sum,
        "energy": np.sum,
        "acceptance_rate": np.mean,
        "diverging": np.any,
        "n_steps": np.max,
    }
    by_name = {name: how([getattr(x, name) for x in runs], axis=0) for name, how in joined.items()}
    return draws_dataset({name: Variable({}, x) for name, x in by_name.items()}, chains)


class _Unconstrained:
    """The factors' PyMC model as a function of one vector."""

    @building_graphs()
    def __init__(self, factors: Sequence[Factor], sample: Sample, rows: int) -> None:
        self._rows = rows
        self._model = declare_all(factors, sample, chained=False)[0]
        start = self._model.initial_point(0)
        self._starts = [start[x.name] for x in self._model.value_vars]

    def _split(self, points: Array) -> list[Array]:
        ends = slices_of(x.size for x in self._starts)
        return [
            points[:, own].reshape(-1, *start.shape)
            for own, start in zip(ends, self._starts, strict=True)
        ]

    def sample(
        self, count: int, rng: np.random.Generator, advance: Callable[[float], None]
    ) -> Run | None:
        from pymc_raking.plumbing.batched import OverDraws

        if any(x.dtype != float for x in self._starts):
            return None
        with building_graphs():
            function = OverDraws(self._model.value_vars, [], [self._model.logp()], gradient=True)

        def log_posterior(points: Array) -> tuple[Array, Array]:
            logp, *gradients = function(*self._split(points), rows=self._rows)
            return logp, np.hstack([x.reshape(len(points), -1) for x in gradients])

        start = np.concatenate([x.ravel() for x in self._starts])
        if not function.is_quick:
            return None
        return sample_nearly_normal(log_posterior, start, count, rng, advance)

    def variables(self, points: Array) -> dict[str, Variable]:
        """The free variables and the Deterministics, as `pm.sample` would give them."""
        from pymc_raking.plumbing.batched import OverDraws

        model, found = self._model, {}
        wanted = [*model.free_RVs, *model.deterministics]
        function = OverDraws(model.value_vars, [], model.replace_rvs_by_values(wanted))
        for own, draws in zip(wanted, function(*self._split(points), rows=self._rows), strict=True):
            given = model.named_vars_to_dims.get(own.name) or [None] * own.ndim
            dims = [dim or f"{own.name}_dim_{k}" for k, dim in enumerate(given)]
            labels = {
                dim: list(model.coords.get(dim) or range(size))
                for dim, size in zip(dims, draws.shape[1:], strict=True)
            }
            found[own.name] = Variable(labels, draws)
        return found
