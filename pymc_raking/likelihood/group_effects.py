"""Find the effects of groups in a user's model, by how few people have a score in each."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.likelihood.expansion import Expansion

#: An effect of a group rests on less than this share of those who inform the broadest parameter.
_LOCAL = 0.4


class Groups(NamedTuple):
    """A variable whose entries are effects of groups."""

    name: str
    #: Its positions in a point.
    entries: Array
    sums_to_zero: bool


class GroupEffects:
    """The parameters of a model at its `centre`, as effects of groups and those common to all."""

    def __init__(self, centre: Expansion) -> None:
        self._centre = centre
        #: Each person's score in each entry of a point.
        self.by_entry = np.linalg.solve(centre.directions, centre.scores.T).T

    @cached_property
    def in_likelihood(self) -> Array:
        """Which entries of a point have a score, unlike the mean and sd of a centred hierarchy."""
        scale = np.linalg.norm(self._centre.directions, axis=0)
        return np.linalg.norm(self.by_entry, axis=0) * scale > 1e-5

    @cached_property
    def groups(self) -> list[Groups]:
        weights, space = self._centre.weights, self._centre.model.space
        scores, sums_to_zero = self.by_entry.copy(), {}
        for value, span in space.spans.items():
            transform = space.model.rvs_to_transforms[space.variable_of(value)]
            sums_to_zero[value] = getattr(transform, "name", "") == "zerosum"
            if sums_to_zero[value]:  # each entry then moves all other groups a little, and alike
                scores[:, span] -= np.median(scores[:, span], axis=1, keepdims=True)
        sizes, people = np.abs(scores[:, self.in_likelihood]), np.full(scores.shape[1], np.nan)
        people[self.in_likelihood] = (weights @ sizes) ** 2 / (weights @ sizes**2 + 1e-300)
        is_local = people < _LOCAL * np.nanmax(people)
        return [
            Groups(
                space.variable_of(value).name,
                span.start + np.flatnonzero(is_local[span]),
                sums_to_zero[value],
            )
            for value, span in space.spans.items()
            if is_local[span].sum() > max(2, self.in_likelihood[span].sum() / 2)
        ]

    @cached_property
    def common_directions(self) -> Array:
        """The parameters beside the groups and their sds, and each variable's groups together."""
        centre = self._centre
        members = np.zeros((len(self.groups), len(centre.point)))
        for row, groups in zip(members, self.groups, strict=True):
            row[groups.entries] = 1
        grouped = members.any(axis=0)
        # An sd that multiplies the effects has no score once they are zero.
        gradient = centre.model.likelihood.total((centre.point * ~grouped)[None], centre.weights)[1]
        common = self.in_likelihood & ~grouped & (gradient[0] != 0)
        together = members[np.array([not x.sums_to_zero for x in self.groups], bool)]
        return np.vstack([np.eye(len(common))[common], together])
