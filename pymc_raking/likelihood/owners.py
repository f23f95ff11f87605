"""Whose each observation is, found by building the user's model again on rearranged data.

A weight belongs to a person, but a model holds only arrays. An array as long as the stayers, or a
multiple of that, is taken to follow them. For one on a subset of the rows, copies of each person
are added and the new entries counted. Either guess is then checked on shuffled data.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from math import log
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import built_once
from pymc_raking.errors import DataError
from pymc_raking.likelihood.built import Build, Built

#: Picks the same arrays from any build of the model.
Pick = Callable[[Built], Sequence[Tensor]]
#: Turns a frame with a row for each person into the one that the user's function gets.
Layout = Callable[[pd.DataFrame], pd.DataFrame]
_MOST_COPIES = 2**13


class Owners(NamedTuple):
    """The position of the person to whom each slice of an array belongs, along one `axis`."""

    axis: int
    persons: Array

    def along(self, ndim: int) -> Array:
        """The persons, ready to broadcast with an array of so many axes."""
        return self.persons.reshape(-1, *[1] * (ndim - self.axis - 1))

    def of_entries(self, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(self.along(len(shape)), shape).ravel()

    def by_person(self, values: Array) -> Array:
        return np.take(np.moveaxis(values, self.axis, 0), self.persons.argsort(kind="stable"), 0)


def person_totals(term: Tensor, owners: Array, persons: int) -> Tensor:
    """The total of each person's entries, as a graph. An entry of the owner -1 is left out."""
    flat = term if term.ndim == 1 else term.ravel()
    each = len(owners) // persons
    if np.array_equal(owners, np.arange(persons).repeat(each)):
        return flat if each == 1 else flat.reshape((persons, each)).sum(axis=1)
    entries, slots = np.flatnonzero(owners >= 0), slots_of(owners[owners >= 0])
    table = np.full((slots.max() + 1, persons), -1)
    table[slots, owners[entries]] = entries
    return pt.where(table >= 0, flat[table], 0).sum(axis=0)


def slots_of(owners: Array) -> Array:
    """How many earlier entries have the same owner."""
    return pd.Series(owners).groupby(owners).cumcount().to_numpy()


def made_up(wide: pd.DataFrame, like: pd.Index) -> pd.DataFrame:
    """Rows with ids of their own, which match no real person in the user's tables."""
    ids = [f"made up {k}" for k in range(len(wide))]
    index = pd.MultiIndex.from_arrays([ids] * like.nlevels) if like.nlevels > 1 else pd.Index(ids)
    return wide.set_axis(index.set_names(like.names))


class Rebuilds:
    """The user's model of some persons, and of the same persons shuffled or copied."""

    def __init__(self, build: Build, wide: pd.DataFrame, layout: Layout) -> None:
        self._build, self._wide, self._layout, self.persons = build, wide, layout, len(wide)
        self.original = self._built(wide)
        self._order = np.random.default_rng(0).permutation(self.persons)

    def _built(self, wide: pd.DataFrame) -> Built:
        return Built(self._build, self._layout(wide))

    def _with_copies(self, copied: Array) -> Built:
        """Copies keep their ids, for a function that looks them up, unless it needs new ones."""
        wide = self._wide.iloc[np.r_[np.arange(self.persons), copied]]
        with suppress(DataError):
            return self._built(wide)
        return self._built(made_up(wide, like=wide.index))

    @built_once
    def doubled(self) -> Built:
        return self._with_copies(np.arange(self.persons))

    @built_once
    def _rows_shuffled(self) -> Built:
        return self._built(self._wide.iloc[self._order])

    @built_once
    def _answers_shuffled(self) -> Built:
        """The ids stay in place, so a function that sorts by them passes if they were in order."""
        return self._built(self._wide.iloc[self._order].set_axis(self._wide.index))

    def growing_axes(self, pick: Pick) -> list[int | None]:
        """For each array, the one axis that is twice as long when everyone is there twice."""
        before, after = (x.shapes(pick(x)) for x in (self.original, self.doubled))
        if list(map(len, before)) != list(map(len, after)):
            return [None] * len(before)
        grown = (
            np.flatnonzero(np.equal(new, 2 * np.array(old)) & np.not_equal(new, 0))
            for old, new in zip(before, after, strict=True)
        )
        return [int(axes[0]) if len(axes) == 1 else None for axes in grown]

    def owners(self, pick: Pick) -> list[Owners | None]:
        """The owners of each array, or `None` if it does not follow the rows of the data."""
        values = self.original.evaluate(pick(self.original))

        def verified(position: int, guesses: Iterator[Owners]) -> Owners | None:
            return next((x for x in guesses if self._follows(pick, position, values, x)), None)

        found = [verified(k, self._regular(x.shape)) for k, x in enumerate(values)]
        if None in found:
            for position, guess in self._counted(pick, [x is None for x in found]).items():
                if len(guess.persons) == values[position].shape[guess.axis]:
                    found[position] = verified(position, iter([guess]))
        return found

    def _regular(self, shape: tuple[int, ...]) -> Iterator[Owners]:
        """Person after person, or wave after wave."""
        everyone = np.arange(self.persons)
        for axis, length in enumerate(shape):
            if length and length % self.persons == 0:
                yield Owners(axis, everyone.repeat(length // self.persons))
                yield Owners(axis, np.tile(everyone, length // self.persons))

    def _counted(self, pick: Pick, wanted: Sequence[bool]) -> dict[int, Owners]:
        """The owners of arrays on subsets, from how much longer copies of each person make them.

        With 1, b, b**2 and so on copies of several persons, their counts are the digits in base b.
        """
        shapes = self.original.shapes(pick(self.original))
        axes = {k: x for k, x in enumerate(self.growing_axes(pick)) if wanted[k] and x is not None}
        if not axes:
            return {}
        kinds = self._wide.groupby(list(self._wide), observed=True, dropna=False).ngroup()
        examples = np.unique(kinds, return_index=True)[1]
        base = self.original.rows // self.persons + 1
        at_once = max(1, int(log(_MOST_COPIES, base)))
        counts: dict[int, list[int]] = {k: [] for k in axes}
        for start in range(0, len(examples), at_once):
            copies = base ** np.arange(len(some := examples[start : start + at_once]))
            longer = self._with_copies(some.repeat(copies))
            new = longer.shapes(pick(longer))
            for k, axis in axes.items():
                counts[k] += list((new[k][axis] - shapes[k][axis]) // copies % base)
        everyone = np.arange(self.persons)
        return {k: Owners(x, everyone.repeat(np.take(counts[k], kinds))) for k, x in axes.items()}

    def _follows(self, pick: Pick, position: int, values: Sequence[Array], guess: Owners) -> bool:
        """Whether each person has the same entries after a shuffle, if the `guess` is right."""
        if (np.diff(guess.persons) >= 0).all():
            counts = np.bincount(guess.persons, minlength=self.persons)
            moved = guess._replace(persons=self._order.repeat(counts[self._order]))
        else:
            moved = guess._replace(persons=self._order[guess.persons])
        before = values[position]

        def agrees(shuffled: Built) -> bool:
            (after,) = shuffled.evaluate([pick(shuffled)[position]])
            return after.shape == before.shape and _same_answers(
                guess.by_person(before), moved.by_person(after)
            )

        return agrees(self._rows_shuffled) or agrees(self._answers_shuffled)


def _same_answers(first: Array, second: Array) -> bool:
    """Whether two arrays are equal, even if levels are numbered as they first appear."""
    if np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True):
        return True
    codes = [pd.factorize(x.ravel())[0] for x in (first, second)]
    return bool(np.array_equal(*codes) and 2 * codes[0].max() < first.size)
