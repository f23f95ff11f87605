"""A model's data and density for the waves that a target needs."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from pymc_raking import __version__
from pymc_raking.correction.assumptions import raked_waves, step_assumption, used_sources
from pymc_raking.correction.interface import Specification
from pymc_raking.correction.on_grid.correction import GridSpecification
from pymc_raking.correction.on_respondents.correction import RespondentSpecification
from pymc_raking.correction.staying import Staying
from pymc_raking.data.panel import Panel
from pymc_raking.data.people.reports import data_notes
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Source, Stayers, all_sources
from pymc_raking.densities.empirical import Empirical
from pymc_raking.densities.families import Family, default_family
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.conditions import Target
from pymc_raking.grid.settings import Grid
from pymc_raking.inference.plan import Choice, Chooser, Request

Density = Family | Empirical | Mapping[str, Family | Empirical] | None


class Scope:
    """The waves up to `horizon`. It has a copy of the data, and a chooser, for each imputation."""

    def __init__(
        self,
        panel: Panel,
        horizon: int,
        density: Density,
        assumption: str,
        grid: Grid | None,
        staying: Staying,
    ) -> None:
        self.panel, self.horizon, self.copies = panel, horizon, panel._up_to(horizon)
        self.sample, self.default = self.copies[0].sample, not density and grid is None
        self.specification = _specification(self.sample, density, assumption, grid).with_staying(
            staying
        )
        self.choosers = [Chooser(x.sample, self.specification, self.default) for x in self.copies]
        self._raked = raked_waves(assumption, self.sample)
        self.sources = used_sources(self._raked, self.sample)
        if assumption == "hw":
            self.require_refreshment_in_every_wave("assumption='hw'")

    def require_refreshment_in_every_wave(self, what: str) -> None:
        if lacking := [x for x in self.sample.waves[1:] if x not in self.sample.refreshed]:
            raise DataError(
                f"There is no refreshment sample in wave {listing(lacking)}, which {what} needs "
                "in every wave. Select waves that have one with waves=, or use 'an' or 'mar'."
            )

    def request(self, target: Target, *, pinned: bool, unadjusted: bool, **options: str) -> Request:
        """Unless pinned, the default decides as a plain `sample` would, so all calls agree."""
        if self.default and not pinned:
            unadjusted = options.get("method") != "weights"
        return Request(target, pinned, unadjusted and not self.sample.is_complex, **options)

    def choose(self, request: Request, how: Callable[..., Choice] = Chooser.choose) -> list[Choice]:
        """A choice for each imputation. If the default gives way in one, it does in all."""
        choices: list[Choice] = []
        for chooser in self.choosers:
            choice = how(chooser, request)
            if choice.reason:
                empirical = (
                    choice if x is chooser else x.by_empirical(request.target)
                    for x in self.choosers
                )
                choices = [replace(x, reason=choice.reason) for x in empirical]
                break
            choices.append(choice)
        names = [set(choice.problem.target.names) for choice in choices]
        if unshared := set.union(*names) - set.intersection(*names):
            raise DataError(
                f"{listing(sorted(unshared))} exists in only some imputations, so it cannot be "
                "pooled. Merge that level with another."
            )
        return choices

    def with_staying(self, staying: Staying, specification: Specification | None = None) -> "Scope":
        """The same data under another form of staying. A given density never gives way."""
        other = copy(self)
        other.default = self.default and specification is None
        other.specification = (specification or self.specification).with_staying(staying)
        other.choosers = [
            Chooser(x.sample, other.specification, other.default) for x in self.copies
        ]
        return other

    def only_copy(self, what: str) -> Chooser:
        if len(self.copies) > 1:
            raise DataError(
                f"{what} is about one set of data, and the panel has {len(self.copies)} "
                "imputations. Build a Panel from the rows of one, without imputation=."
            )
        return self.choosers[0]

    def attrs(self, method: str, target: Target, choice: Choice) -> dict[str, Any]:
        specification, sample = choice.problem.correction.specification, self.sample
        staying = specification.staying
        shown = [x for x in all_sources(self.horizon) if x in sample.sources or self.horizon == 2]
        families = {source.label: specification.describe(source) for source in shown}
        densities = ", ".join(f"{source}: {family}" for source, family in families.items())
        return {
            "method": method,
            "assumption": specification.assumption,
            "link": staying.link,
            "interaction": staying.describe(),
            "deltas": staying.identify(),
            "target": repr(target),
            "density": families["stayers"] if len(set(families.values())) == 1 else densities,
            "densities": densities,
            "density_choice": choice.reason,
            "steps": ", ".join(step_assumption(self._raked, wave) for wave in sample.waves[1:]),
            **self.data_attrs(*self.assumption_notes()),
        }

    def data_attrs(self, *notes: str) -> dict[str, Any]:
        return {
            **self.panel._counts(self.horizon),
            "waves": self.horizon,
            "imputations": len(self.copies),
            "data_notes": " ".join([*notes, *data_notes(self.panel._units, self.sample)]),
            "degrees_of_freedom": self.sample.design.degrees_of_freedom,
            "pymc_raking_version": __version__,
        }

    def assumption_notes(self) -> Iterator[str]:
        labels, steps, staying = self.sample.wave_labels, [], self.specification.staying
        if staying.link != "exp":
            yield f"Link: {staying.link}."
        if staying.interactions:
            yield f"Interaction, with its delta: {staying.describe()}."
        if len(labels) == 2:
            return
        for wave in self.sample.waves[1:]:
            own = step_assumption(self._raked, wave)
            lacking = ", as it has no refreshment sample" * (own != self.specification.assumption)
            label = f" ({labels[wave - 1]})" * (labels[wave - 1] != wave)
            steps.append(f"{own.upper()} to wave {wave}{label}{lacking}")
        yield f"Uses {self.horizon} of {len(labels)} waves. Steps: {'; '.join(steps)}."


def _specification(
    sample: Sample, density: Density, assumption: str, grid: Grid | None
) -> Specification:
    sources = {x.label: x for x in all_sources(len(sample.wave_labels))}
    given = (
        density
        if isinstance(density, Mapping)
        else dict.fromkeys(sources, density or default_family(sample))
    )
    for label, family in given.items():
        if label not in sources or not isinstance(family, Family | Empirical):
            raise DataError(
                "density must be a family such as Gaussian(), or a mapping from "
                f"{listing(sources, 12)} to families; got {label!r}: {family!r}."
            )
    chosen: dict[Source, Any] = {}
    for label, source in sources.items():
        in_wave_2 = replace(source, wave=min(source.wave, 2))  # which later waves follow
        chosen[source] = given.get(label) or given.get(in_wave_2.label) or default_family(sample)
    if not any(isinstance(family, Empirical) for family in chosen.values()):
        return GridSpecification.for_sample(sample, chosen, assumption, grid or Grid())
    if len(set(map(repr, chosen.values()))) > 1:
        raise DataError("Empirical serves all three samples at once. Pass density=Empirical(...).")
    if grid is not None:
        raise DataError("Empirical works on the respondents, and has no grid. Drop grid=.")
    return RespondentSpecification(chosen[Stayers(2)], assumption)
