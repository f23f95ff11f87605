"""The one interface through which every estimand meets a distribution."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from pymc_raking.common.arrays import slices_of
from pymc_raking.common.display import Configured
from pymc_raking.common.types import Array, Tensor
from pymc_raking.data.cells import Cells
from pymc_raking.data.column import Column
from pymc_raking.data.sample import Sample
from pymc_raking.errors import DataError


class Conditions(ABC):
    """Moment conditions ``E[phi(z, theta)] = 0`` on a fixed set of cells."""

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

    def stepwise(self, size: int) -> Array:
        """Which of the `size` parameters jump as the masses change."""
        return np.zeros(size, bool)

    def ingredients(self, joint: Array) -> list[Array]:
        """Functions on the cells whose means determine theta, at least near `joint`."""
        theta = self.solve(joint[None])[0]
        return list(self.influence(joint, theta)) if np.isfinite(theta).all() else []


@dataclass(frozen=True)
class BoundTarget:
    """A target made ready for one sample: its parameters' names, and its conditions on cells."""

    names: list[str]
    on: Callable[[Cells], Conditions]


class Estimand(Configured, ABC):
    """A parameter of the joint distribution of the waves."""

    def _last_wave(self, columns: Mapping[str, Column]) -> int | None:
        """The latest wave that it uses, or `None` if it takes as many as there are."""
        return None

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]] | None:
        """If it has bounds: the expressions that it averages, and those that it groups by."""
        return None

    @abstractmethod
    def _bind(self, sample: Sample) -> BoundTarget: ...


Target = Estimand | Sequence[Estimand]


def as_estimands(target: Target) -> list[Estimand]:
    estimands = list(target) if isinstance(target, list | tuple) else [target]
    if not estimands or not all(isinstance(estimand, Estimand) for estimand in estimands):
        raise DataError(
            f"The target must be an estimand such as Mean('y_2'), or a list of them: {target!r}."
        )
    return cast(list[Estimand], estimands)


def last_waves(target: Target, columns: Mapping[str, Column]) -> set[int | None]:
    return {estimand._last_wave(columns) for estimand in as_estimands(target)}


def bind(target: Target, sample: Sample) -> BoundTarget:
    """One estimand, or several in order. A name that two share gets its estimand's number."""
    parts = [estimand._bind(sample) for estimand in as_estimands(target)]
    uses = Counter(name for part in parts for name in part.names)
    names = [
        x if uses[x] == 1 else f"{x} #{k}" for k, part in enumerate(parts, 1) for x in part.names
    ]
    sizes = [len(part.names) for part in parts]
    return BoundTarget(names, lambda cells: Stacked([part.on(cells) for part in parts], sizes))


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

    def stepwise(self, size: int) -> Array:
        return np.concatenate([part.stepwise(own.stop - own.start) for part, own in self._parts])

    def ingredients(self, joint: Array) -> list[Array]:
        return [function for part, _ in self._parts for function in part.ingredients(joint)]

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        import pytensor.tensor as pt

        return pt.concatenate(
            [part.symbolic(joint, reference, theta[own]) for part, own in self._parts]
        )
