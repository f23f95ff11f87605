"""A model's log density as terms: those of the data, each entry with its person, and the priors."""

from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError, listing
from pymc_raking.graphs.evaluate import stabilised
from pymc_raking.graphs.internals import solving_all_rows
from pymc_raking.likelihood.built import Built
from pymc_raking.likelihood.owners import Owners, Rebuilds

_IN_ORDER = (
    "Observe one value, or one vector, for each row of the data and in their order. A subset of "
    "the rows will do if each row's own answers decide whether it is in."
)


class Term(NamedTuple):
    """An array of log densities, as a graph in the model's unconstrained values."""

    name: str
    graph: Tensor
    shape: tuple[int, ...]
    #: `None` for a prior.
    owners: Owners | None = None

    @property
    def persons(self) -> Array:
        """The person of each entry, or -1."""
        if self.owners is None:
            return np.full(int(np.prod(self.shape)), -1)
        return self.owners.of_entries(self.shape)


@building_graphs()
def terms_of(rebuilds: Rebuilds) -> list[Term]:
    """The terms of the observed variables, of the Potentials and of the free variables."""
    built = rebuilds.original
    model, space = built.model, built.space
    variables = [*model.observed_RVs, *model.free_RVs]
    graphs = space.plain(model.logp(variables, sum=False))
    graphs += space.in_values([graph for _, graph in built.summands])
    graphs = solving_all_rows(stabilised(graphs))
    names = [x.name for x in variables] + [name for name, _ in built.summands]
    owners = [*_observers(rebuilds), *[None] * len(model.free_RVs), *_of_potentials(rebuilds)]
    terms = [Term(*x) for x in zip(names, graphs, built.shapes(graphs), owners, strict=True)]
    for name, _, shape, own in terms:
        if own and shape[own.axis : own.axis + 1] != own.persons.shape:
            raise DataError(
                f"{name!r} has one joint density for several persons, so it cannot be weighted. "
                f"{_IN_ORDER}"
            )
    return terms


def _observers(rebuilds: Rebuilds) -> list[Owners | None]:
    built = rebuilds.original
    names = [x.name.removesuffix("_observed") for x in built.model.observed_RVs]
    if incomplete := [name for name in names if f"{name}_unobserved" in built.model.named_vars]:
        raise DataError(
            f"Some observations of {listing(incomplete)} are missing, as when a wave did not ask. "
            "PyMC would impute them, but they add nothing to the likelihood. Drop those rows in "
            "the function, with data.dropna(subset=...)."
        )
    found = rebuilds.owners(lambda x: x.observations)
    shapes = built.shapes(built.observations)
    for variable, shape, owners in zip(built.model.observed_RVs, shapes, found, strict=True):
        if owners is None:
            raise DataError(
                f"The observations of {variable.name!r}, of shape {shape}, do not follow the "
                f"{built.rows} rows of the data that the function is given, so they cannot be "
                f"weighted. {_IN_ORDER}"
            )
    return found


def _of_potentials(rebuilds: Rebuilds) -> list[Owners | None]:
    """A Potential is of the data if it doubles when they do. If not, it is a prior."""

    def summands(built: Built) -> list[Tensor]:
        return [graph for _, graph in built.summands]

    original = rebuilds.original
    if not original.summands:
        return []
    once, twice = (x.evaluate(summands(x)) for x in (original, rebuilds.doubled))
    of_data = [
        k
        for k, (x, y) in enumerate(zip(once, twice, strict=False))
        if y.size != x.size or abs(y.sum() - x.sum()) > abs(x.sum()) / 2
    ]
    found = rebuilds.owners(lambda built: [summands(built)[k] for k in of_data])
    owners = dict(zip(of_data, found, strict=True))
    if len(once) != len(twice) or None in found:
        position = next((k for k, x in owners.items() if x is None), -1)
        raise DataError(
            f"The Potential {original.summands[position][0]!r} uses the data, but its terms do not "
            "follow the rows, so it cannot be weighted. Give it one term for each row, as in "
            "pm.math.where(condition, logp, 0), or use pm.Censored or pm.CustomDist(observed=)."
        )
    return [owners.get(k) for k in range(len(once))]
