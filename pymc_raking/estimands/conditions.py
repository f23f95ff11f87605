"""The one interface through which every estimand meets a distribution.

A `BoundTarget` is an estimand made ready for one set of data. On any cells it gives `Conditions`,
which solve for theta under masses on those cells, and differentiate it. `Groups` repeats an
estimand in the subgroups of ``by=``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_raking.common.arrays import Array, Tensor, flat, slices_of
from pymc_raking.errors import DataError
from pymc_raking.estimands.retention import Raked, StepRegression
from pymc_raking.files.frames import as_names
from pymc_raking.formulas.expression import Expression
from pymc_raking.survey.data import Cells, SurveyData, group_rows, respondents
from pymc_raking.survey.leverage import EstimandLeverage

ONE = np.ones((1, 1, 1))


class Conditions(ABC):
    """Moment conditions ``E[phi(z, theta)] = 0`` on a fixed set of cells."""

    #: Whether its `balance_terms` may be balanced exactly. Those of a curved model are nearly
    #: collinear, and what sets them apart rests on a few people.
    balances_exactly = True

    @abstractmethod
    def solve(self, joints: Array) -> Array:
        """Theta under each of a batch of distributions; NaN where there is no root."""

    @abstractmethod
    def influence(self, joint: Array, theta: Array) -> Array:
        """The derivative of theta in each cell's mass, ``-inv(E[d phi / d theta]) @ phi``.

        It broadcasts to (parameters, *cells).
        """

    @abstractmethod
    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        """`solve` as a graph, for distributions near `reference`, whose root is `theta`."""

    def rescaling(self, joint: Array, theta: Array, errors: Array) -> Array:
        """What to multiply each parameter's `influence` by, given the standard errors from it."""
        return np.ones(len(theta))

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        """Each row's `moves` of theta, corrected for leverage. The cells are the stayers.

        Unless more is known, a parameter is like a mean over those who have any `influence` on it.
        """
        members = np.broadcast_to(influence != 0, (len(theta), *joint.shape))
        return units.of_means(moves, members.reshape(len(theta), -1))

    def stepwise(self, size: int) -> Array:
        """Which of the `size` parameters jump as the masses change."""
        return np.zeros(size, bool)

    def attainable(self, theta: Array) -> Array:
        """The nearest values that theta can take, for a batch of values that were moved."""
        return theta

    def balance_terms(self, joint: Array) -> list[Array]:
        """Functions on the cells whose means determine theta, at least near `joint`."""
        theta = self.solve(joint[None])[0]
        return list(self.influence(joint, theta)) if np.isfinite(theta).all() else []

    @property
    def parts(self) -> Sequence["Conditions"]:
        """The sets of conditions that these are stacked from."""
        return [self]


@dataclass(frozen=True)
class BoundTarget:
    """A target made ready for one sample: its parameters' names, and its conditions on cells."""

    names: list[str]
    on: Callable[[Cells], Conditions]
    #: Where there are several regressions, the outcome that each of their terms belongs to.
    outcomes: Mapping[str, str] = field(default_factory=dict)
    #: The parameters whose influence function is unknown, and given as zero. Replicates measure
    #: their variance.
    black_box: frozenset[str] = frozenset()
    #: The parameters that are shares, each with the effective number of stayers that it is among.
    shares: Mapping[str, float] = field(default_factory=dict)
    #: The groups and the coefficients that one stayer alone decides, as a message names them.
    lone: Sequence[str] = ()
    #: For each regression, a function that tells why it has no root, if it can.
    diagnoses: Sequence[Callable[[], str]] = ()
    #: The sets of shares that sum to one.
    partitions: Sequence[Sequence[str]] = ()
    #: The regressions of `Staying`, whose coefficients the conditions give as zero.
    steps: Sequence[StepRegression] = ()

    def positions(self, names: Sequence[str]) -> Array:
        position = {name: k for k, name in enumerate(self.names)}
        return np.array([position[name] for name in names], int)

    def solver(self, cells: Cells) -> Callable[[Raked], Array]:
        """A function from a batch of corrected distributions on these cells to theta."""
        conditions = self.on(cells)
        return lambda raked: self.add_staying(conditions.solve(raked.masses), raked)

    def add_staying(self, theta: Array, raked: Raked) -> Array:
        """Write the coefficients of the `steps` into a batch of theta, and return it."""
        for step in self.steps:
            theta[:, self.positions(step.names)] = step.solve(raked.retention(step.wave))
        return theta

    @property
    def is_black_box(self) -> Array:
        return np.array([name in self.black_box for name in self.names])

    def renamed(self, new: Mapping[str, str]) -> "BoundTarget":
        """The target with a new name for each parameter."""
        return replace(
            self,
            names=[new[name] for name in self.names],
            black_box=frozenset(new[name] for name in self.black_box),
            shares={new[name]: size for name, size in self.shares.items()},
            partitions=[[new[name] for name in names] for names in self.partitions],
            steps=[replace(x, names=[new[name] for name in x.names]) for x in self.steps],
        )


class Stacked(Conditions):
    """Several sets of conditions, with so many parameters each."""

    def __init__(self, parts: Sequence[Conditions], sizes: Sequence[int]) -> None:
        self._parts = list(zip(parts, slices_of(sizes), strict=True))

    def solve(self, joints: Array) -> Array:
        return np.hstack([part.solve(joints) for part, _ in self._parts])

    def influence(self, joint: Array, theta: Array) -> Array:
        each = [part.influence(joint, theta[span]) for part, span in self._parts]
        each = [np.broadcast_to(x, (len(x), *joint.shape)) for x in each]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def rescaling(self, joint: Array, theta: Array, errors: Array) -> Array:
        return np.concatenate(
            [x.rescaling(joint, theta[span], errors[span]) for x, span in self._parts]
        )

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        return np.hstack(
            [x.jackknife(joint, theta[k], influence[k], moves[:, k], units) for x, k in self._parts]
        )

    def stepwise(self, size: int) -> Array:
        return np.concatenate([part.stepwise(span.stop - span.start) for part, span in self._parts])

    def attainable(self, theta: Array) -> Array:
        return np.hstack([part.attainable(theta[:, span]) for part, span in self._parts])

    @property
    def parts(self) -> Sequence[Conditions]:
        return [inner for part, _ in self._parts for inner in part.parts]

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        import pytensor.tensor as pt

        return pt.concatenate(
            [part.symbolic(joint, reference, theta[span]) for part, span in self._parts]
        )


By = str | Sequence[str] | None


def group_keys(by: By) -> list[str]:
    return [name for name in as_names(by) if name]


class Groups:
    """The combinations of some columns and conditions that occur among the stayers."""

    def __init__(self, by: Sequence[str], survey: SurveyData) -> None:
        discrete = {name: column for name, column in survey.columns.items() if column.discrete}
        self._keys = [discrete.get(text) or Expression(text, survey.columns) for text in by]
        stayers, codes = respondents(survey), []
        for text, key in zip(by, self._keys, strict=True):
            values = key(stayers) if isinstance(key, Expression) else stayers.values[text]
            if isinstance(key, Expression) and not np.isin(values, (0, 1)).all():
                raise DataError(
                    f"by={text!r} is continuous. Give a condition, such as '{text} > 0'."
                )
            codes.append(flat(values, stayers.shape).astype(int))
        member_of, examples = group_rows(codes)
        self._member_of = np.broadcast_to(member_of, stayers.shape[0])
        self._groups = [[code[row] for code in codes] for row in examples]
        #: Each group's part of a parameter's name.
        self.labels = []
        for group in self._groups:
            parts = [
                (key.text if code else key.negated)
                if isinstance(key, Expression)
                else f"{key.name}={key.labels[code]}"
                for key, code in zip(self._keys, group, strict=True)
            ]
            self.labels.append(f" | {', '.join(parts)}" if parts else "")
        sizes = np.bincount(self._member_of, survey.stayers.count)
        #: The groups with a single stayer, as a message names them.
        self.lone = [
            f"the group {label.removeprefix(' | ')}"
            for label, size in zip(self.labels, sizes, strict=True)
            if size == 1
        ]

    def among_stayers(self) -> list[Array]:
        """For each group, which stayers are in it."""
        return [self._member_of == k for k in range(len(self._groups))]

    def sizes(self, survey: SurveyData, among: Array | bool = True) -> list[float]:
        """Kish's effective number of the stayers in each group, or of some of them."""
        rows = survey.stayers
        totals, squares = (
            np.bincount(self._member_of, x * among, len(self._groups))
            for x in (rows.weight, rows.squared_weight)
        )
        return (totals**2 / np.maximum(squares, 1e-300)).tolist()

    def indicators(self, cells: Cells) -> list[Array]:
        found = [ONE] * len(self._groups)
        for k, key in enumerate(self._keys):
            if isinstance(key, Expression):
                holds = key(cells)
                by_level = [1 - holds, holds]
            else:
                by_level = [cells.values[key.name] == level for level in range(key.size)]
            found = [x * by_level[group[k]] for x, group in zip(found, self._groups, strict=True)]
        return found

    def target(
        self,
        names: Sequence[str],
        in_group: Callable[[Cells, Array, int], Conditions],
        lone: Sequence[str] = (),
        diagnoses: Sequence[Callable[[], str]] = (),
    ) -> BoundTarget:
        """The same parameters in each group. `in_group` gets its indicator and position."""

        def on(cells: Cells) -> Conditions:
            parts = [
                in_group(cells, members, k) for k, members in enumerate(self.indicators(cells))
            ]
            return parts[0] if len(parts) == 1 else Stacked(parts, [len(names)] * len(parts))

        labelled = [name + label for label in self.labels for name in names]
        return BoundTarget(labelled, on, lone=[*self.lone, *lone], diagnoses=diagnoses)
