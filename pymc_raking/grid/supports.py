"""What the densities of a continuous column share, and nodes for one that has point masses."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_raking.common.arrays import Array, mean_and_sd
from pymc_raking.densities.factor import Factor, Support
from pymc_raking.errors import DataError
from pymc_raking.grid import rules


def joint_supports(factors: Iterable[Factor]) -> Mapping[str, Support]:
    by_column: dict[str, dict[Factor, Support]] = defaultdict(dict)
    for factor in factors:
        for name, support in factor.supports.items():
            by_column[name][factor] = support
    return {name: _joint(name, by_factor) for name, by_factor in by_column.items()}


def _joint(name: str, by_factor: Mapping[Factor, Support]) -> Support:
    supports = list(by_factor.values())
    if len({x.count for x in supports}) > 1:
        raise DataError(
            f"{name!r} is a count in one density and continuous in another. Give it a count "
            "distribution in all of them."
        )
    atoms = sorted({atom for support in supports for atom in support.atoms})
    shared = [atom for atom in atoms if all(atom in support.atoms for support in supports)]
    for atom in (atom for atom in atoms if atom not in shared):
        if any(atom in factor.rows.values[name] for factor in by_factor):
            sources = {atom in own.atoms: x.source.description for x, own in by_factor.items()}
            raise DataError(
                f"{name!r} has a point mass at {atom:g} in the density of {sources[True]}, but "
                f"none in that of {sources[False]}, so one cannot be raked to the other. Give "
                "both a Custom model with that point mass, or use density=Empirical()."
            )
    lower, upper = max(x.lower for x in supports), min(x.upper for x in supports)
    abrupt = {bound for x in supports for bound in x.abrupt} & {lower, upper}
    heavy = any(x.heavy for x in supports)
    return Support(lower, upper, supports[0].count, heavy, tuple(shared), tuple(sorted(abrupt)))


@dataclass(frozen=True)
class AxisWithAtoms:
    """`size` nodes for the continuous part, placed by the data there, and one for each atom."""

    support: Support
    values: Array
    weight: Array
    size: int

    def __len__(self) -> int:
        return self.size + len(self.support.atoms)

    def nodes(self, offset: float) -> tuple[Array, Array, Array, Array]:
        """The nodes, those moved by one spacing, which are atoms, and their log weights."""
        support, atoms = self.support, np.array(self.support.atoms)
        between = ~np.isin(self.values, atoms)
        if len(np.unique(self.values[between])) < 2:
            raise DataError(
                f"A variable has hardly any values but {atoms.tolist()}. List it in discrete=."
            )
        centre, sd = mean_and_sd(rules.to_line(self.values[between], support), self.weight[between])
        unbounded = bool(np.isinf(support.lower) and np.isinf(support.upper))
        rule = rules.quadrature(self.size, True, unbounded)

        def placed(spacings: float) -> tuple[Array, Array]:
            own, log_stretch = rules.reaching_bounds(rule.nodes + spacings * rule.spacing, support)
            points, slope = rules.from_line(centre + sd * own, support)
            return np.r_[points, atoms], rule.log_weight + slope + log_stretch + np.log(sd)

        points, log_weight = placed(offset)
        on_atom = np.arange(len(self)) >= self.size
        return points, placed(offset + 1)[0], on_atom, np.r_[log_weight, np.zeros(len(atoms))]
