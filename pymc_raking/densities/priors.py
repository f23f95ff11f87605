"""Default priors, and the user's replacements for them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from pymc_raking.common.arrays import Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError, is_real, listing
from pymc_raking.graphs.internals import resized

Dims = Mapping[str, list[str]]
#: It stands for the prior that `Linear` scales to the data.
DEFAULT_LINEAR_WEIGHT = 0.01


@dataclass(frozen=True)
class Priors:
    """How a family sets its priors. Keys of `replacements` match the end of a variable's name."""

    replacements: Mapping[str, Any] = field(default_factory=dict)
    standardize: bool = True
    #: Respondents' worth of prior in each row of a table, and in a linear regression.
    table_weight: float = 1.0
    linear_weight: float = DEFAULT_LINEAR_WEIGHT

    def __post_init__(self) -> None:
        for weight in (self.table_weight, self.linear_weight):
            if not (is_real(weight) and 0 < weight < float("inf")):
                raise DataError(f"prior_weight must be a positive number, not {weight!r}.")
        for key, prior in self.replacements.items():
            if not (callable(prior) or getattr(prior, "owner", None) is not None):
                raise DataError(
                    f"The prior for {key!r} must be like pm.Normal.dist(0, 1), or a function "
                    "(name, dims) that returns a PyMC variable."
                )
            if hasattr(prior, "owner") and has_random_parameters(prior):
                raise DataError(
                    f"The prior for {key!r} has a parameter that is itself random, which .dist() "
                    "cannot add to a model. For a hierarchical prior, give a function (name, dims) "
                    "that declares the variables, and returns the one with that name."
                )

    def key_for(self, name: str) -> str | None:
        """The most specific key that matches a variable."""
        return max((key for key in self.replacements if _matches(key, name)), key=len, default=None)

    def require_matches(
        self, names: Sequence[str], unused_densities: Sequence[str], unused_waves: Sequence[int]
    ) -> None:
        """Refuse a key that would silently do nothing."""
        for key in self.replacements:
            elsewhere = any(re.match(rf"{source}(?!\d)", key) for source in unused_densities)
            elsewhere |= any(f"_{wave}_" in key for wave in unused_waves)
            if not elsewhere and not any(_matches(key, x) for x in names):
                raise DataError(
                    f"The prior for {key!r} matches no variable. They are {listing(names, 20)}."
                )

    def declare(self, name: str, dims: Dims, default: Callable[..., Tensor]) -> Tensor:
        """Add a variable to the current model: ``default(name, dims, shape)`` unless replaced."""
        import pymc as pm

        model = pm.modelcontext(None)
        model.add_coords(dims)
        key, names = self.key_for(name), tuple(dims)
        shape = tuple(len(labels) for labels in dims.values())
        if key is None:  # the lengths of dims are variables, which would have to be compiled
            return default(name, dims=names, shape=shape)
        prior = self.replacements[key]
        if not hasattr(prior, "owner"):
            variable = prior(name, names)
            return (
                variable
                if name in model.named_vars
                else pm.Deterministic(name, variable, dims=names)
            )
        size = shape[: len(shape) - prior.owner.op.ndim_supp]
        return model.register_rv(resized(prior, size), name, dims=names)


@building_graphs()
def has_random_parameters(prior: Tensor) -> bool:
    """The components of a mixture are none, since its density has no draws of them."""
    import pymc as pm
    from pymc.distributions import SymbolicRandomVariable
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.op import RandomVariable

    def draws_in(graphs: Sequence[Tensor]) -> bool:
        ops = (x.owner.op for x in ancestors(graphs) if x.owner)
        return any(isinstance(op, RandomVariable | SymbolicRandomVariable) for op in ops)

    if not draws_in(prior.owner.inputs):
        return False
    try:
        return draws_in([pm.logp(prior, prior.type(), warn_rvs=False)])
    except NotImplementedError:
        return True


def _matches(key: str, name: str) -> bool:
    return key == name or fnmatchcase(name, key) or fnmatchcase(name, f"*_{key}")
