"""Find the effects of persons among a model's free variables.

A variable holds such effects if each of its slices, along some axis, enters one person's terms
alone. That is found by trial: slices are changed by the binary digits of their positions, so a few
evaluations tell every term which slice it depends on.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError, listing
from pymc_raking.graphs.unconstrained import Unconstrained
from pymc_raking.likelihood.owners import Owners, slots_of
from pymc_raking.likelihood.terms import Term

#: No shorter axis is taken for one of persons.
_SHORTEST = 10
#: What a term depends on, if not on one slice.
_NONE, _SEVERAL = -1, -2
#: The values that a discrete effect is tried at.
_TRIED = np.arange(-16, 65)


class Effect(NamedTuple):
    """A variable of persons' effects. An entry that nobody's terms use has the person -1."""

    name: str
    value: Tensor
    shape: tuple[int, ...]
    persons: Array
    #: Which of its person's entries each entry is.
    slots: Array
    #: `None` if it is continuous.
    support: Array | None

    @property
    def width(self) -> int:
        """The most entries that a person has."""
        return int(self.slots.max()) + 1


class PersonEffects:
    """The persons' effects as columns: `dims` continuous ones, and discrete ones with `states`."""

    def __init__(self, effects: Sequence[Effect], persons: int) -> None:
        self.variables = list(effects)
        continuous = [x for x in effects if x.support is None]
        supports = [x.support for x in effects if x.support is not None for _ in range(x.width)]
        self.dims = sum(x.width for x in continuous)
        _require_few(self, prod(map(len, supports)))
        #: Each combination of a person's discrete effects, in a row.
        self.states = np.array(list(product(*supports)), int)
        self._columns: dict[Tensor, Array] = {}
        for kind in (continuous, [x for x in effects if x.support is not None]):
            firsts = np.cumsum([0, *(x.width for x in kind)])
            self._columns |= {x.value: k + x.slots for x, k in zip(kind, firsts, strict=False)}
        self._unused = np.ones((persons, self.dims), bool)
        self._repeats = np.ones(persons)
        for x in effects:
            used = x.persons >= 0
            if x.support is None:
                self._unused[x.persons[used], self._columns[x.value][used]] = False
            else:
                lacking = x.width - np.bincount(x.persons[used], minlength=persons)
                self._repeats *= len(x.support) ** lacking

    @property
    def names(self) -> list[str]:
        return [x.name for x in self.variables]

    def values(self, continuous: Array, states: Array) -> list[Array]:
        """Each variable, from columns of shape (batch, persons, dims) and states by position."""
        discrete = self.states[np.broadcast_to(states, continuous.shape[:2])]
        return [
            (continuous if x.support is None else discrete)[:, x.persons, self._columns[x.value]]
            .reshape(-1, *x.shape)
            .astype(x.value.dtype, copy=False)
            for x in self.variables
        ]

    def padding(self, continuous: Array) -> Array:
        """A log density for the columns that some persons lack, so that they integrate to one."""
        normal = 0.0
        if self._unused.any():
            normal = -((continuous**2 + np.log(2 * np.pi)) * self._unused).sum(axis=-1) / 2
        return normal - np.log(self._repeats)


def _require_few(effects: PersonEffects, states: int) -> None:
    most, most_states = thresholds.MOST_PERSON_EFFECTS, thresholds.MOST_PERSON_STATES
    if effects.dims > most or states * 3**effects.dims > most_states:
        raise DataError(
            f"In {listing(effects.names)} each person has {effects.dims} continuous effects, and "
            f"{states:,} combinations of discrete ones. The limits are {most} continuous effects "
            f"and {most_states} combinations, with a third as many for each continuous effect. "
            "Drop some, or integrate them out yourself, as pm.MvNormal and pm.Mixture do."
        )


def find_effects(
    space: Unconstrained, terms: Sequence[Term], persons: int
) -> tuple[list[Effect], list[Term]]:
    """The persons' effects, and the terms with the priors of those effects given to persons."""
    long_axes = [
        (value, axis)
        for value, start in space.starts.items()
        for axis, length in enumerate(start.shape)
        if length >= _SHORTEST
    ]
    discrete = [value for value, start in space.starts.items() if start.dtype.kind != "f"]
    priors = {value: _own_prior(space, terms, value) for value in space.starts}
    supports = {value: _support(space, terms[priors[value]], value) for value in discrete}
    trial = _Trial(space, terms, supports) if long_axes else None
    touched = {key: trial.slices(*key) for key in long_axes} if trial else {}
    terms, found = list(terms), dict[Tensor, Owners]()

    def owners_of(value: Tensor, axis: int) -> Owners | None:
        of_entries = np.concatenate([x.persons for x in terms])
        length, prior = space.starts[value].shape[axis], terms[priors[value]]
        own = _sole_persons(touched[value, axis], of_entries, length)
        is_independent = prior.shape[axis : axis + 1] == (length,)
        return Owners(axis, own) if own is not None and is_independent else None

    # An effect may reach the data only through the prior of another.
    for _, (value, axis) in product(long_axes, long_axes):
        if value not in found and (owners := owners_of(value, axis)):
            found[value] = owners
            terms[priors[value]] = terms[priors[value]]._replace(owners=owners)
    in_priors = np.concatenate([np.full(prod(x.shape), x.owners is None) for x in terms])
    for value, axis in long_axes:
        if value in found and axis == found[value].axis:
            tied = (touched[value, axis][in_priors] != _NONE).any() or not owners_of(value, axis)
        else:
            length = space.starts[value].shape[axis]  # a sum to zero leaves one fewer
            tied = value not in found and 0 in (length % persons, (length + 1) % persons)
        if tied:
            raise DataError(
                f"{space.variable_of(value).name!r} has effects for each stayer that are tied to "
                "other stayers', as by a sum to zero, a mean or a Potential. They can be "
                "integrated out only if each person's are independent of the others'. Give them "
                "a plain prior, such as pm.Normal, with an axis for the persons."
            )
    if shared := [space.variable_of(x).name for x in discrete if x not in found]:
        raise DataError(
            f"{listing(shared)} is discrete, and is no effect of single persons. Sum it out, as "
            "pm.Mixture does, or fit the model at each of its values."
        )
    return [_effect(space, x, owners, supports.get(x)) for x, owners in found.items()], terms


def _effect(space: Unconstrained, value: Tensor, owners: Owners, support: Array | None) -> Effect:
    shape = space.starts[value].shape
    persons = owners.of_entries(shape)
    slots = np.where(persons >= 0, slots_of(persons), 0)
    return Effect(space.variable_of(value).name, value, shape, persons, slots, support)


def _own_prior(space: Unconstrained, terms: Sequence[Term], value: Tensor) -> int:
    return [x.name for x in terms].index(space.variable_of(value).name)


def _sole_persons(slices: Array, persons: Array, length: int) -> Array | None:
    """The one person whose terms each slice enters, if that is so of all and any enters some."""
    slices, persons = slices[persons >= 0], persons[persons >= 0]
    if (slices == _SEVERAL).any() or (slices == _NONE).all():
        return None
    owners, enters = np.full(length, -1), slices >= 0
    owners[slices[enters]] = persons[enters]
    return owners if (owners[slices[enters]] == persons[enters]).all() else None


def _support(space: Unconstrained, prior: Term, value: Tensor) -> Array:
    """The values of a discrete variable that its prior allows for anybody."""
    function, allowed = space.function([prior.graph]), []
    for number in _TRIED:
        point = space.start.astype(float)
        point[space.spans[value]] = number
        with suppress(IndexError):  # a log density of the user's own may not check its bounds
            if np.isfinite(function(point[None])[0]).any():
                allowed.append(number)
    if not allowed or {_TRIED[0], _TRIED[-1]} & set(allowed):
        raise DataError(
            f"{prior.name!r} is discrete, with values outside {_TRIED[1]} to {_TRIED[-2]}, so it "
            "cannot be summed out. Bound it with pm.Truncated, or make it continuous."
        )
    return np.array(allowed)


class _Trial:
    """Evaluates all terms at points that differ in some slices of one variable."""

    def __init__(
        self, space: Unconstrained, terms: Sequence[Term], supports: dict[Tensor, Array]
    ) -> None:
        self._space, self._supports = space, supports
        self._function: Callable[[Array], list[Array]] = space.function([x.graph for x in terms])
        noise = np.random.default_rng(0).uniform(1, 2, len(space.start))
        for size in (1e-2, 1e-4, 1e-6):  # a regressor in dollars would overflow at the first
            self._steps = size * noise
            values = self._entries(self._point(0, 2)[None])
            if np.isfinite(values[~np.isneginf(values)] if supports else values).all():
                break

    def _entries(self, points: Array) -> Array:
        return np.hstack([x.reshape(len(points), -1) for x in self._function(points)])

    def _point(self, state: int, steps: int) -> Array:
        """So many steps from the start, with each discrete variable at this one of its values."""
        point = self._space.start + steps * self._steps
        for value, support in self._supports.items():
            point[self._space.spans[value]] = support[state % len(support)]
        return point

    def slices(self, value: Tensor, axis: int) -> Array:
        """For each entry of all terms, the slice of `value` that it depends on."""
        shape, span = self._space.starts[value].shape, self._space.spans[value]
        positions = Owners(axis, np.arange(shape[axis])).of_entries(shape)
        digits = 2 ** np.arange((shape[axis] - 1).bit_length())[:, None]
        has_digit = positions & digits > 0
        chosen = np.vstack([0 * positions, has_digit, ~has_digit]) > 0
        changed = np.zeros(1, bool)
        # An effect may matter in one class alone.
        for state in range(max(map(len, self._supports.values()), default=1)):
            points = np.tile(self._point(state, 1), (len(chosen), 1))
            points[:, span] = np.where(chosen, self._point(state + 1, 2)[span], points[:, span])
            entries = self._entries(points)
            changed = changed | ~np.isclose(entries[1:], entries[0], 1e-13, 0, equal_nan=True)
        with_digit, without = np.split(changed, 2)
        code = (with_digit * digits).sum(axis=0)
        is_single = (with_digit != without).all(axis=0) & (code < shape[axis])
        return np.where(changed.any(axis=0), np.where(is_single, code, _SEVERAL), _NONE)
