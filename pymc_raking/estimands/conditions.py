"""The one interface through which every estimand meets a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_raking.common.arrays import Array, Tensor, slices_of
from pymc_raking.survey.leverage import EstimandDeletion
from pymc_raking.survey.sample import Cells

ONE = np.ones((1, 1, 1))


class Conditions(ABC):
    """Moment conditions ``E[phi(z, theta)] = 0`` on a fixed set of cells."""

    #: Whether its `ingredients` may be balanced exactly. Those of a curved model are nearly
    #: collinear, and what sets them apart rests on a few people.
    exact_ingredients = True

    @abstractmethod
    def solve(self, joints: Array) -> Array:
        """Theta under each of a batch of distributions; NaN where there is no root."""

    @abstractmethod
    def influence(self, joint: Array, theta: Array) -> Array:
        """The derivative of theta in each cell's mass; broadcasts to (parameters, *cells)."""

    @abstractmethod
    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        """`solve` as a graph, for distributions near `reference`, whose root is `theta`."""

    def rescaling(self, joint: Array, theta: Array, errors: Array) -> Array:
        """What to multiply each parameter's `influence` by, given the standard errors from it."""
        return np.ones(len(theta))

    def deleted(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandDeletion
    ) -> Array:
        """Each row's `moves` of theta, allowing for its unit's leverage. The cells are the stayers.

        Unless more is known, a parameter is like a mean over those who have any `influence` on it.
        """
        members = np.broadcast_to(influence != 0, (len(theta), *joint.shape))
        return units.of_means(moves, members.reshape(len(theta), -1))

    def stepwise(self, size: int) -> Array:
        """Which of the `size` parameters jump as the masses change."""
        return np.zeros(size, bool)

    def ingredients(self, joint: Array) -> list[Array]:
        """Functions on the cells whose means determine theta, at least near `joint`."""
        theta = self.solve(joint[None])[0]
        return list(self.influence(joint, theta)) if np.isfinite(theta).all() else []

    @property
    def parts(self) -> Sequence["Conditions"]:
        """The sets of conditions that it is made of."""
        return [self]


@dataclass(frozen=True)
class BoundTarget:
    """A target made ready for one sample: its parameters' names, and its conditions on cells."""

    names: list[str]
    on: Callable[[Cells], Conditions]
    #: Where there are several regressions, the outcome that each of their terms belongs to.
    outcomes: Mapping[str, str] = field(default_factory=dict)
    #: The parameters whose influence is unknown, and given as zero. Replicates measure their noise.
    opaque: frozenset[str] = frozenset()
    #: The parameters that are shares, each with the effective number of stayers that it is among.
    shares: Mapping[str, float] = field(default_factory=dict)
    #: The groups and the coefficients that one stayer alone decides, as a message names them.
    lone: Sequence[str] = ()
    #: For each regression, what tells why it has no root, if it can.
    diagnoses: Sequence[Callable[[], str]] = ()

    @property
    def is_opaque(self) -> Array:
        return np.array([name in self.opaque for name in self.names])


class Stacked(Conditions):
    """Several sets of conditions, with so many parameters each."""

    def __init__(self, parts: Sequence[Conditions], sizes: Sequence[int]) -> None:
        self._parts = list(zip(parts, slices_of(sizes), strict=True))

    def solve(self, joints: Array) -> Array:
        return np.hstack([part.solve(joints) for part, _ in self._parts])

    def influence(self, joint: Array, theta: Array) -> Array:
        each = [part.influence(joint, theta[own]) for part, own in self._parts]
        each = [np.broadcast_to(x, (len(x), *joint.shape)) for x in each]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def rescaling(self, joint: Array, theta: Array, errors: Array) -> Array:
        return np.concatenate(
            [x.rescaling(joint, theta[own], errors[own]) for x, own in self._parts]
        )

    def deleted(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandDeletion
    ) -> Array:
        return np.hstack(
            [x.deleted(joint, theta[k], influence[k], moves[:, k], units) for x, k in self._parts]
        )

    def stepwise(self, size: int) -> Array:
        return np.concatenate([part.stepwise(own.stop - own.start) for part, own in self._parts])

    @property
    def parts(self) -> Sequence[Conditions]:
        return [own for part, _ in self._parts for own in part.parts]

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        import pytensor.tensor as pt

        return pt.concatenate(
            [part.symbolic(joint, reference, theta[own]) for part, own in self._parts]
        )
