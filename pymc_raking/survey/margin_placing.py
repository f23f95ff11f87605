"""Decide which sample meets which published figure.

A fresh sample is calibrated to as much of a table as it has the variables for, as far as their
precision calls for, and the stayers meet the rest. The panel gives the distribution of the
invariant variables, so their figures go to it, and a table that crosses them with a wave's answers
holds within their groups.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, dependent_columns, mean_and_sd
from pymc_raking.errors import DataError, SupportError, warn
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Respondents, Rows, SurveyData
from pymc_raking.survey.figures import (
    Figure,
    Figures,
    Noise,
    Published,
    combined_noise,
    members,
    warn_of_unlikely_errors,
)
from pymc_raking.survey.margins import PublishedTable, describe
from pymc_raking.survey.sources import Newcomers, Source, Stayers, panel_in

#: How often each cell is tried, with the other columns at random, to find what follows from what.
_TRIALS = 4
#: What is left of a group that was calibrated to zero.
_NOBODY = 1e-9


class _Part(NamedTuple):
    """A table summed to some of its columns, within the groups of others."""

    table: PublishedTable
    columns: list[Column]
    groups: list[Column]


def with_margins(
    imputation: Respondents, tables: Sequence[PublishedTable], history: bool, later: bool
) -> Respondents:
    """The respondents with their published margins.

    `history` says whether the assumption rakes to wave 1, and `later` whether to the later waves.
    """
    survey = imputation.survey
    tables = [table.on(survey.columns) for table in tables if table.wave in survey.waves]
    if not tables:
        return imputation
    noise = _noise(survey, tables)
    tables = list(noise.parts)
    for table in tables:
        _check_cells(survey, table)
    published = Published(tables, noise, {})
    anchored = history or bool(later and survey.refreshed)
    shared = [x for table in tables for x in _controls_part(table, anchored)]
    published = _placed(published, survey, Newcomers(1), shared + _wave_parts(tables, 1))
    calibrated = survey.with_published(published)
    if later:
        for wave in survey.waves[1:]:
            parts = _wave_parts(tables, wave)
            known = shared if anchored or wave > 2 else []
            if wave in survey.refreshed:
                fresh = Newcomers(wave)
                fresh_parts = [x for part in shared + parts for x in _within(part, fresh)]
                published = _placed(published, calibrated, fresh, fresh_parts)
                known = known + fresh_parts
                parts = [x for x in parts if not all(map(fresh.has, x.table.columns))]
            published = _placed(published, calibrated, Stayers(wave), shared + parts, known)
    units, survey = (x.with_published(published) for x in (imputation.units, survey))
    return replace(imputation, units=units, survey=survey)


def margin_notes(survey: SurveyData, of_survivors: bool) -> Iterator[str]:
    """Sentences on each source of margins and its use, for the summary of a model or a result."""
    if survey.published is None:
        return
    tables, noise = survey.published.tables, survey.published.noise
    for margins in dict.fromkeys(table.given_in for table in tables):
        from_source = [table for table in tables if table.given_in is margins]
        kind = (
            "exact" if all(table.exact for table in from_source) else "with their standard errors"
        )
        kind = f"from {margins._size:,.0f} people" if margins._size < np.inf else kind
        rivals = [
            table
            for table in tables
            if any(
                table.is_combined_with(x) and set(x.names) & set(table.names) for x in from_source
            )
        ]
        if rivals:
            kind += " and combined with another source"
        alike = from_source + rivals
        meeting = [
            source.description
            for source, figures in survey.published.figures.items()
            if any(x.top[noise.parts[table]].any() for x in figures.members for table in alike)
        ]
        use = f"They weight {' and '.join(meeting)}" if meeting else "They are not raked to"
        listed = ", ".join(map(str, from_source))
        yield f"Published for wave {margins._wave}, {kind}: {listed}. {use}."
    if of_survivors:
        yield "The margins must leave out those who left the population."


def _is_control(column: Column) -> bool:
    """Whether a column is an invariant variable that the panel's first wave has."""
    return column.timeless and column.wave <= 1


def _controls(table: PublishedTable) -> list[Column]:
    return list(filter(_is_control, table.columns))


def _controls_part(table: PublishedTable, anchored: bool) -> Iterator[_Part]:
    """A table's margin of the invariant variables, if it is to calibrate the panel.

    A later sample's only table is as good as its records, and records never calibrate the panel.
    """
    controls = _controls(table)
    like_records = len(table.given_in._targets) == 1 and not table.exact and table.wave > 1
    if controls and not (like_records and anchored and len(controls) < len(table.columns)):
        yield _Part(table, controls, [])


def _wave_parts(tables: Sequence[PublishedTable], wave: int) -> list[_Part]:
    """Each table's part in one wave's answers, within the groups of its invariant variables."""
    with_controls = ((x, _controls(x)) for x in tables if x.wave == wave)
    parts = [
        _Part(x, [c for c in x.columns if c not in groups], groups) for x, groups in with_controls
    ]
    return [part for part in parts if part.columns]


def _within(part: _Part, source: Source) -> Iterator[_Part]:
    """The part summed to the columns that one sample was asked, if there are any."""
    if columns := list(filter(source.has, part.columns)):
        yield _Part(part.table, columns, list(filter(source.has, part.groups)))


def _people(survey: SurveyData, tables: Sequence[PublishedTable]) -> list[Source]:
    """The samples that have all of some tables of one wave, any fresh one first."""
    wave, columns = tables[0].wave, [x for table in tables for x in table.columns]
    sources = dict.fromkeys([Newcomers(wave), panel_in(wave)])
    return [x for x in sources if x in survey.sources and all(map(x.has, columns))]


def _check_cells(survey: SurveyData, table: PublishedTable) -> None:
    """Refuse a cell that respondents are in and that the table lacks; warn if it is zero."""
    for source in () if table.is_mean else _people(survey, [table]):
        cells = np.unique(table.cell_of(survey.sources[source].values))
        for cell in zip(*np.unravel_index(cells, table.values.shape), strict=True):
            where = f"{describe(table.columns, cell)}, which occurs in {source.description}"
            if not table.listed[cell]:
                raise DataError(
                    f"The margins have no figure for {where}. Give one, or merge that level with "
                    "another in both."
                )
            if not table.values[cell]:
                warn(
                    f"The margins give zero for {where}, so those people count for nothing. If it "
                    "was rounded, give more digits."
                )


def _noise(survey: SurveyData, tables: Sequence[PublishedTable]) -> Noise:
    def people(together: Sequence[PublishedTable]) -> tuple[Points, Array]:
        rows = survey.sources[_people(survey, together)[0]]
        return rows.values, rows.weight

    for table in (table for table in tables if not table.exact):
        warn_of_unlikely_errors(table, *people([table]))
    return combined_noise(tables, people)


def _placed(
    published: Published,
    survey: SurveyData,
    source: Source,
    parts: Sequence[_Part],
    known: Sequence[_Part] = (),
) -> Published:
    """The margins with a sample's figures from `parts`, less those implied by the `known` parts."""
    parts = [part for part in parts if part not in known]

    def figures_of(part: _Part) -> list[Figure]:
        """A part's figures. Its groups have the panel's shares, unless the table gives theirs."""
        by_table = source == panel_in(source.wave) and _Part(part.table, part.groups, []) in parts
        return _figures(part, published.noise, None if by_table else survey.sources[Newcomers(1)])

    before, wanted = ([x for part in some for x in figures_of(part)] for some in (known, parts))
    if not wanted:
        return published
    rows = survey.sources[source]
    for figure in wanted:
        _require_reach(figure, figure.term(rows.values), source)
    points = _trial_points([*known, *parts])
    # A group's share is settled by its own figure or by the panel, before the figures within it.
    wanted.sort(key=lambda figure: not all(map(_is_control, figure.columns)))
    terms: list[tuple[Figure | None, Array]] = [(None, x.term(points)) for x in before]
    for figure in wanted:
        if figure.group:
            terms.append((None, figure.in_group(points)))
        terms.append((figure, figure.term(points)))
    design = np.column_stack([term for _, term in terms])
    follows = dependent_columns(np.insert(design, 0, 1, axis=1))
    new = (figure for k, (figure, _) in enumerate(terms, 1) if figure and k not in follows)
    kept = [figure for figure in new if figure.term(rows.values).any()]
    if not kept:
        return published
    figures = Figures(kept, published.noise)
    if source == Newcomers(source.wave):
        figures = replace(figures, sample_size=rows.effective_size)
        _warn_of_bias_left(figures, rows, source)
    return replace(published, figures={**published.figures, source: figures})


def _warn_of_bias_left(figures: Figures, rows: Rows, source: Source) -> None:
    """Warn if a sample and a figure disagree, since their average keeps a part of any bias."""
    gaps, spread = mean_and_sd(np.column_stack(figures.terms(rows.values)), rows.weight)
    theirs, ours = np.linalg.norm(figures.slopes, axis=0), spread / np.sqrt(rows.effective_size)
    apart = np.abs(gaps) / np.hypot(theirs, ours)
    # The second is the part that is kept, in standard errors of the combined figure.
    for k in np.flatnonzero((apart > thresholds.SOURCES_APART) & (apart * theirs > ours))[:1]:
        warn(
            f"The published figure for {figures.names[k]} is {apart[k]:.0f} standard errors from "
            f"that of {source.description}, and the two were combined by their precision. If the "
            "published one alone is to be trusted, give it without size= and std_errors=."
        )


def _figures(part: _Part, noise: Noise, panel: Rows | None) -> list[Figure]:
    """A part's figures, the largest last, so that those are left out and absorb any rounding."""
    table, columns, groups = part
    picks = np.eye(len(noise.figures))
    if table.is_mean:
        return [
            Figure({}, {}, columns[0], picks[noise.parts[table]][0], picks[-1], float(table.values))
        ]
    by_figure = picks[:, noise.parts[table]].reshape(-1, *table.values.shape)
    sums = table.summed(by_figure, [x.name for x in (*groups, *columns)])
    figures = []
    for levels in np.ndindex(sums.shape[1 : 1 + len(groups)]):
        by_cell, group = sums[(slice(None), *levels)], dict(zip(groups, levels, strict=True))
        bottom = by_cell.reshape(len(by_cell), -1).sum(axis=1)
        total = reach = float(noise.figures @ bottom)
        if group and panel and table.wave > 1:
            reach = float(np.average(members(group, panel.values), weights=panel.weight))
        if not total and reach > _NOBODY:
            raise SupportError(
                f"The margins have nobody with {describe(groups, levels)}, which is {reach:.1%} of "
                "wave 1. Drop those units, or merge levels."
            )
        if total:
            for cell in np.ndindex(by_cell.shape[1:]):
                top, at = by_cell[(slice(None), *cell)], dict(zip(columns, cell, strict=True))
                figures.append(
                    Figure(at, group, None, top, bottom, noise.figures @ top / total, reach)
                )
    return sorted(figures, key=lambda figure: figure.value)


def _require_reach(figure: Figure, term: Array, source: Source) -> None:
    """Refuse a figure that no weights on a sample could meet."""
    if figure.mean_of and not term.min() < 0 < term.max():
        low, high = figure.value + np.array([term.min(), term.max()])
        raise SupportError(
            f"The published mean of {figure.name!r} is {figure.value:g}, but in "
            f"{source.description} it runs from {low:g} to {high:g}. Check its units and its wave."
        )
    if figure.cell and figure.reach and 0 < figure.value < 1 and term.max() <= 0:
        raise SupportError(
            f"Nobody in {source.description} has {figure.name}, which the margins make "
            f"{figure.value * figure.reach:.2%} of the population. Merge that level with another "
            "in both."
        )


def _trial_points(parts: Sequence[_Part]) -> dict[str, Array]:
    """Synthetic people in every cell. Among real ones, an empty cell would hide a contradiction."""
    rng, tables = np.random.default_rng(0), list(dict.fromkeys(part.table for part in parts))
    size = _TRIALS * sum(table.values.size for table in tables) + 20
    columns = {x.name: x for table in tables for x in table.columns}
    points: dict[str, Array] = {
        name: rng.integers(x.size, size=size) if x.discrete else rng.normal(0, 1e6, size)
        for name, x in columns.items()
    }
    start = 0
    for table in (table for table in tables if not table.is_mean):
        cells = np.tile(np.arange(table.values.size), _TRIALS)
        for name, levels in zip(
            table.names, np.unravel_index(cells, table.values.shape), strict=True
        ):
            points[name][start : start + len(cells)] = levels
        start += len(cells)
    return points
