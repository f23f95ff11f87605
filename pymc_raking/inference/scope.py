"""A model's data, assumption and densities, for the waves that a question needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pymc_raking.correction.attrition import (
    SampleRoles,
    StayingModel,
    informed_waves,
    step_assumption,
    uses_margins,
)
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.correction.family import Families, FamilyCorrection
from pymc_raking.correction.interface import Correction
from pymc_raking.densities.families import Empirical, Family, default_family
from pymc_raking.errors import DataError, listing, warning_once
from pymc_raking.grid.settings import Grid
from pymc_raking.panel import Panel
from pymc_raking.refusals import (
    EMPIRICAL,
    NAMED_FAMILY,
    NO_REFRESHMENT,
    SURVEY_DESIGN,
    UNREFRESHED_WAVE,
    as_written,
    refuse,
    require_compatible,
)
from pymc_raking.survey.data import Respondents, SurveyData
from pymc_raking.survey.margin_placing import margin_notes, with_margins
from pymc_raking.survey.margins import PublishedTable
from pymc_raking.survey.sources import Source, Stayers, all_sources

Density = Family | Empirical | Mapping[str, Family | Empirical] | None


@dataclass(frozen=True, eq=False)
class Scope:
    """The waves up to `horizon`, with all of the model's choices. It holds no question."""

    panel: Panel
    horizon: int
    staying: StayingModel
    #: The families, or `None` if `Empirical` answers.
    families: Families | None
    #: The balance terms for when `Empirical` answers, or checks the families.
    empirical: Empirical
    #: Whether the user named no family, so that `Empirical` may answer in its place.
    default: bool
    #: Whether each unit keeps a row of its own, even among equal ones.
    by_unit: bool = False
    margins: Sequence[PublishedTable] = ()
    _fitted: dict[int, FamilyCorrection] = field(default_factory=dict)

    @cached_property
    def imputations(self) -> list[Respondents]:
        """The data of each imputation, or the only data, with any published margins."""
        imputations = self.panel._up_to(self.horizon)
        if self.by_unit:
            imputations = [imputation.uncollapsed() for imputation in imputations]
        uses = uses_margins(self.staying.assumption)
        with warning_once():
            return [with_margins(imputation, self.margins, *uses) for imputation in imputations]

    @property
    def survey(self) -> SurveyData:
        """The first imputation's data. Its waves, columns and kind of design are those of all."""
        return self.imputations[0].survey

    @property
    def degrees_of_freedom(self) -> float:
        return min(imputation.survey.design.degrees_of_freedom for imputation in self.imputations)

    @property
    def roles(self) -> SampleRoles:
        return SampleRoles(self.survey, self.staying.assumption)

    @property
    def informed_waves(self) -> tuple[int, ...]:
        return informed_waves(self.roles.waves, self.survey)

    @property
    def later_information(self) -> set[int]:
        """The panel's later waves that have a refreshment sample or margins of their answers."""
        published = (x.wave for table in self.margins for x in table.columns)
        return {wave for wave in (*self.panel._refreshed, *published) if wave > 1}

    @property
    def has_vague_priors(self) -> bool:
        """Whether the user has given the densities no prior or model of their own."""
        return not self.families or all(x._is_vague for x in self.families.by_source.values())

    def describe(self, source: Source) -> str:
        """The family of one sample's density, as the user would write it."""
        return repr(self.families.by_source[source] if self.families else self.empirical)

    def family_correction(self, imputation: int = 0) -> FamilyCorrection:
        """The fitted families. They do not depend on the target, so they are fitted once."""
        assert self.families is not None
        if imputation not in self._fitted:
            survey = self.imputations[imputation].survey
            self._fitted[imputation] = FamilyCorrection(survey, self.staying, self.families)
        return self._fitted[imputation]

    def correction(self) -> Correction:
        """The model's own correction of the first imputation, for no target in particular."""
        if self.families:
            return self.family_correction()
        return EmpiricalCorrection(self.survey, self.staying, self.empirical)

    def named(self) -> "Scope":
        """The scope as if the user had named the default's family."""
        return replace(self, default=False)

    def as_empirical(self) -> "Scope":
        """The scope as if the user had named `Empirical`."""
        return replace(self, families=None, default=False, _fitted={})

    def on_stayers(self, needed_by: str) -> "Scope":
        """The scope with a weight for each stayer, which replicates can move."""
        if self.families and not self.default:
            refuse(needed_by, NAMED_FAMILY)
        return replace(self, by_unit=True).as_empirical()

    def with_retention(self) -> "Scope":
        """The scope in which any families also model who stays."""
        if self.families is None:
            return self
        return replace(self, families=replace(self.families, with_retention=True), _fitted={})

    def under(self, staying: StayingModel) -> "Scope":
        """The scope with another model of staying."""
        return replace(self, staying=staying, _fitted={})

    def require_compatible(self, *options: str) -> None:
        """Refuse a method or its options, if they do not go with these data and this model."""
        survey = self.survey
        informed = {*survey.refreshed, *(x.wave for table in self.margins for x in table.columns)}
        unrefreshed = [x for x in survey.waves[1:] if x not in informed]
        facts = {
            EMPIRICAL: self.families is None,
            SURVEY_DESIGN: any(imputation.survey.is_complex for imputation in self.imputations),
            NO_REFRESHMENT: not self.later_information,
            UNREFRESHED_WAVE: unrefreshed,
            "imputation=": len(self.imputations) > 1,
        }
        require_compatible(
            *options,
            *as_written(assumption=self.staying.assumption),
            *(fact for fact, holds in facts.items() if holds),
            unrefreshed=listing(unrefreshed),
            imputations=len(self.imputations),
        )

    def margin_notes(self) -> Iterator[str]:
        return margin_notes(self.survey, self.panel._units.roles.ineligible is not None)

    def assumption_notes(self) -> Iterator[str]:
        """Sentences on the link, the interactions, the margins and each step's assumption."""
        labels, steps, staying = self.survey.wave_labels, [], self.staying
        if staying.link != "exp":
            yield f"Link: {staying.link}."
        if staying.interactions:
            yield f"Interaction, with its delta: {staying.describe()}."
        yield from self.margin_notes()
        if len(labels) == 2:
            return
        for wave in self.survey.waves[1:]:
            assumption = step_assumption(self.informed_waves, wave)
            step = f"{assumption.upper()} to wave {wave}"
            if labels[wave - 1] != wave:
                step += f" ({labels[wave - 1]})"
            if assumption != self.staying.assumption:
                step += ", as it has no refreshment sample"
            steps.append(step)
        yield f"Uses {self.horizon} of {len(labels)} waves. Steps: {'; '.join(steps)}."


def chosen_densities(
    roles: SampleRoles, density: Density, grid: Grid | None
) -> tuple[Families | None, Empirical]:
    """A scope's `families` and `empirical`, from the arguments of `AttritionModel`."""
    survey = roles.survey
    sources = {x.label: x for x in all_sources(len(survey.wave_labels))}
    by_label = (
        density
        if isinstance(density, Mapping)
        else dict.fromkeys(sources, density or default_family(survey))
    )
    for label, family in by_label.items():
        if label not in sources or not isinstance(family, Family | Empirical):
            raise DataError(
                "density must be a family such as Gaussian(), or a mapping from "
                f"{listing(sources, 12)} to families; got {label!r}: {family!r}."
            )
    chosen: dict[Source, Any] = {}
    for label, source in sources.items():
        in_wave_2 = replace(source, wave=min(source.wave, 2))  # which later waves follow
        chosen[source] = (
            by_label.get(label) or by_label.get(in_wave_2.label) or default_family(survey)
        )
    if not any(isinstance(family, Empirical) for family in chosen.values()):
        return Families.chosen(roles, chosen, grid or Grid()), Empirical()
    mixed = ["a family for another sample"] if len(set(map(repr, chosen.values()))) > 1 else []
    require_compatible(EMPIRICAL, *mixed, *as_written(grid=grid))
    return None, chosen[Stayers(2)]
