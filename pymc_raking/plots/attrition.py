"""Plots of who stayed, and of what the correction did: margins, weights, flows and heat maps."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.checks.stayers import bin_edges
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.estimands.descriptive import transition_name
from pymc_raking.files.frames import as_names
from pymc_raking.panel import Panel
from pymc_raking.plots.base import (
    COLOURS,
    GREY,
    choose,
    finish,
    fit_table,
    label_levels,
    new_panels,
    text,
)
from pymc_raking.results.estimates import Fit

Columns = str | Sequence[str] | None


def _in_each_wave(name: str, columns: Collection[str]) -> list[str]:
    """A time-varying variable's columns, wave by wave; any other name as it is."""
    by_wave = [x for x in columns if re.fullmatch(rf"{re.escape(str(name))}_\d+", x)]
    return [name] if name in columns else by_wave or [name]


def _column_panels(
    fit: Fit, name: str, columns: Columns
) -> tuple[Any, list[Any], dict[str, pd.DataFrame]]:
    """A panel for each column, with its levels on the x axis; `position` says where each goes."""
    table = fit_table(fit, name)
    groups = {key: by_value.droplevel(0) for key, by_value in table.groupby(level=0, sort=False)}
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else columns
        columns = [column for name in wanted for column in _in_each_wave(name, groups)]
    groups = {key: groups[key] for key in choose(list(groups), columns, "columns")}
    figure, axes = new_panels(len(groups))
    for ax, (key, by_value) in zip(axes, list(groups.items()), strict=True):
        if by_value["position"].isna().all():
            groups[key] = by_value.assign(position=np.arange(len(by_value)))
            label_levels(ax, by_value.index)
            ax.set_xlim(-0.6, len(by_value) - 0.4)
    return figure, axes, groups


def plot_margins(fit: Fit, columns: Columns = None) -> Any:
    """Each variable's distribution: the target sample, and the stayers before and after weighting.

    Parameters
    ----------
    fit : Fit
    columns : str or list of str, optional
        Such as ``"y"`` or ``"y_2"``. All by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Mean("y_2"))
    >>> figure = pr.plot_margins(fit)
    """
    figure, axes, groups = _column_panels(fit, "margins", columns)
    for ax, by_value in zip(axes, groups.values(), strict=True):
        x = by_value["position"].to_numpy()
        width = np.diff(x).min() if len(x) > 1 else 1
        if by_value["target"].notna().any():
            ax.bar(
                x,
                by_value["target"],
                0.85 * width,
                color="#DDDDDD",
                label="wave 1 or refreshment sample",
            )
        ax.plot(
            x - 0.15 * width,
            by_value["stayers"],
            "o",
            color=COLOURS[1],
            mfc="white",
            label="stayers",
        )
        ax.plot(
            x + 0.15 * width, by_value["corrected"], "D", color=COLOURS[0], ms=5, label="corrected"
        )
        ax.set_ylim(0)
    figure.supylabel("Share", fontsize=10)
    return finish(figure, axes, list(groups))


def plot_staying(fit: Fit, columns: Columns = None) -> Any:
    """The fitted probability of staying by each variable's value, with 95% intervals.

    Parameters
    ----------
    fit : Fit
    columns : str or list of str, optional
        Such as ``"y"`` or ``"y_2"``. All by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Mean("y_2"))
    >>> figure = pr.plot_staying(fit)
    """
    figure, axes, groups = _column_panels(fit, "staying", columns)
    top = min(max(1.05, *(by_value["upper"].max() + 0.05 for by_value in groups.values())), 2)
    for ax, by_value in zip(axes, groups.values(), strict=True):
        ax.axhline(1, color=GREY, linewidth=1)
        ax.vlines(
            by_value["position"], by_value["lower"], by_value["upper"], COLOURS[0], linewidth=2
        )
        ax.plot(by_value["position"], by_value["probability"], "o", color=COLOURS[0])
        ax.set_ylim(0, max(top, 1.05 * by_value["probability"].max()))
    figure.supylabel("Probability of staying", fontsize=10)
    return finish(figure, axes, list(groups))


def plot_weights(fit: Fit) -> Any:
    """The stayers' raking factors, and their final weights where there are design weights too.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Mean("y_2"))
    >>> figure = pr.plot_weights(fit)
    """
    table = fit_table(fit, "attrition")
    if fit.attrs.get("imputations", 1) > 1:
        table = table.loc[table.index[0][0]]  # each has the same stayers, so show the first
    potentials = "k1 + k2" if "k3" not in table else "k1 + k2 + ..."
    shown = {f"Raking factor, exp({potentials})": table["weight"] / table["design_weight"]}
    if np.ptp(table["design_weight"]) > 1e-9:
        shown["Design weight times raking factor"] = table["weight"]
    figure, axes = new_panels(len(shown))
    titles = []
    for ax, (name, values) in zip(axes, shown.items(), strict=True):
        ax.hist(values.round(9), bins=40, color=COLOURS[0])
        ax.plot(
            values.nlargest(20),
            np.zeros(min(20, len(values))),
            "|",
            color=COLOURS[1],
            ms=12,
            label="the 20 largest",
        )
        ax.set(xlabel=name, ylabel="Stayers")
        titles.append(
            f"Effective size {values.sum() ** 2 / (values**2).sum():.0f} of {len(values)}"
        )
    return finish(figure, axes, titles)


#: The columns of `Panel.flow` that are drawn, from the top down, with their sign and colour.
_BARS = {
    "entered": (1, COLOURS[5]),
    "stayed": (1, COLOURS[0]),
    "dropped out": (-1, COLOURS[1]),
    "skipped a question": (-1, COLOURS[4]),
    "ineligible": (-1, "#777777"),
}


def plot_flow(panel: Panel) -> Any:
    """`Panel.flow` as bars: who entered or stayed above the line, and who left beneath it.

    Parameters
    ----------
    panel : Panel

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = pr.plot_flow(pr.simulate.continuous().draw(2000, random_seed=1))
    """
    import matplotlib.pyplot as plt

    if not isinstance(panel, Panel):
        raise DataError(f"plot_flow takes a Panel, not {type(panel).__name__}.")
    flow = panel.flow
    groups, waves = [x for x in flow.columns[1:] if flow[x].any()], np.arange(len(flow))
    figure, (bars, counts) = plt.subplots(
        2,
        sharex=True,
        figsize=(max(5.5, 2.2 + 0.8 * len(flow)), 3.4 + 0.25 * len(groups)),
        height_ratios=(3, 0.25 * len(groups)),
        layout="constrained",
    )
    reached = {1: np.zeros(len(flow)), -1: np.zeros(len(flow))}
    for group in sorted(set(groups) & set(_BARS), key=lambda x: (x != "stayed", groups.index(x))):
        sign, colour = _BARS[group]
        bars.bar(waves, sign * flow[group], 0.6, reached[sign], color=colour, edgecolor="white")
        reached[sign] = reached[sign] + sign * flow[group].to_numpy()
    bars.axhline(0, color="black", linewidth=0.8)
    bars.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    bars.use_sticky_edges = False
    bars.set_xticks(waves, [text(label, 11) for label in flow["label"]])
    bars.set(ylabel="People", xlim=(-0.6, len(flow) - 0.4))
    bars.tick_params(labelbottom=True)
    # The counts beneath double as the legend, since a thin bar has no room for its own.
    counts.set(ylim=(len(groups) - 0.5, -0.5))
    counts.set_axis_off()
    for row, group in enumerate(groups):
        counts.text(-0.72, row, group, ha="right", va="center", size=9)
        if group in _BARS:
            counts.plot(-0.6, row, "s", color=_BARS[group][1], ms=8, clip_on=False)
        for wave, count in enumerate(flow[group]):
            counts.text(wave, row, f"{count:,}" if count else "", ha="center", va="center", size=9)
    return finish(figure, [bars], ["Who entered, stayed and left"])


_MOST_ANNOTATED_CELLS = 64


class _Pair:
    """The stayers' percentages by one variable in two waves, before and after raking."""

    def __init__(self, fit: Fit, variable: str, waves: Sequence[int] | None) -> None:
        answers = fit_table(fit, "answers")
        last = fit.attrs.get("waves", 2)
        self.waves = (1, last) if waves is None else tuple(as_names(waves))
        if len(self.waves) != 2 or not set(self.waves) <= set(range(1, last + 1)):
            raise DataError(
                f"waves= takes two positions from 1 to {last}, the last that this fit's target "
                f"uses; got {waves!r}."
            )
        earlier, later = (
            [x.removesuffix(f"_{wave}") for x in answers if x.endswith(f"_{wave}")]
            for wave in self.waves
        )
        (self.variable,) = choose([x for x in earlier if x in later], [variable], "variable")
        sides = [answers[f"{variable}_{wave}"] for wave in self.waves]
        #: Empty for a continuous variable.
        self.labels: list[object] = []
        if isinstance(sides[0].dtype, pd.CategoricalDtype):
            self.labels, sides = list(sides[0].cat.categories), [side.cat.codes for side in sides]
            self.edges = np.arange(len(self.labels) + 1) - 0.5
        else:
            self.edges = bin_edges(np.concatenate(sides), np.ones(2 * len(answers)))
        rows, columns = (np.clip(side, self.edges[0], self.edges[-1]) for side in sides)
        self.before, self.after = (
            100 * np.histogram2d(rows, columns, (self.edges,) * 2, weights=x / x.sum())[0]
            for x in (fit.attrition["design_weight"], fit.weights)
        )

    def draw(self, before: Array, after: Array, titles: Sequence[str]) -> Any:
        figure, axes = new_panels(3, max(2.9, 0.3 * len(self.labels) + 1.2))
        figure.set_figwidth(11)
        change, annotated = after - before, self.labels and before.size <= _MOST_ANNOTATED_CELLS
        for ax, table in zip(axes, (before, after, change), strict=True):
            signed = table is change
            top = max(np.nanmax(np.abs(change if signed else [before, after])), 0.01)
            colours = {"cmap": "PuOr_r" if signed else "Blues", "vmin": -top * signed, "vmax": top}
            mesh = ax.pcolormesh(self.edges, self.edges, table, **colours)
            if self.labels:
                label_levels(ax, self.labels)
                rows = [text(label, 16) if ax is axes[0] else "" for label in self.labels]
                ax.set_yticks(range(len(rows)), rows)
                ax.invert_yaxis()
            if annotated:
                _annotate(ax, table, top, "{:+z.1f}" if signed else "{:.1f}")
            else:
                figure.colorbar(mesh, ax=ax)
            ax.set_xlabel(text(f"{self.variable}, wave {self.waves[1]}"))
        axes[0].set_ylabel(text(f"{self.variable}, wave {self.waves[0]}"))
        return finish(figure, axes, titles)


def _annotate(ax: Any, table: Array, top: float, style: str) -> None:
    options = {"ha": "center", "va": "center", "fontsize": 9 if len(table) < 7 else 7.5}
    for (row, column), value in np.ndenumerate(table):
        colour = "white" if abs(value) > 0.6 * top else "black"
        ax.text(column, row, "" if np.isnan(value) else style.format(value), c=colour, **options)


def plot_joint(fit: Fit, variable: str, *, waves: Sequence[int] | None = None) -> Any:
    """One variable in two waves among the stayers, before and after raking, and the difference.

    Parameters
    ----------
    fit : Fit
    variable : str
        A time-varying variable. A continuous one is cut into intervals.
    waves : pair of int, optional
        Their positions. By default the fit's first and last.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Mean("y_2"))
    >>> figure = pr.plot_joint(fit, "y")
    """
    pair = _Pair(fit, variable, waves)
    titles = ["Stayers (%)", "Raked (%)", "Raked minus stayers (points)"]
    return pair.draw(pair.before, pair.after, titles)


def plot_transitions(fit: Fit, variable: str, *, waves: Sequence[int] | None = None) -> Any:
    """Where those at each level went: among the stayers, corrected, and the difference.

    The corrected rows are the fit's own if its target has that `Transition`, and otherwise those
    of the stayers under `Fit.weights`.

    Parameters
    ----------
    fit : Fit
    variable : str
        A discrete time-varying variable.
    waves : pair of int, optional
        Their positions. By default the fit's first and last.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.discrete().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Transition("y"))
    >>> figure = pr.plot_transitions(fit, "y")
    """
    pair = _Pair(fit, variable, waves)
    if not pair.labels:
        raise DataError(f"{variable!r} is continuous. Use plot_joint, or list it in discrete=.")
    with np.errstate(invalid="ignore"):  # a level that no stayer starts from stays blank
        before, after = (100 * x / x.sum(axis=1, keepdims=True) for x in (pair.before, pair.after))
    for row, origin in enumerate(pair.labels):
        names = [transition_name(variable, origin, to, pair.waves) for to in pair.labels]
        if set(names) <= set(fit.params.index):
            after[row] = 100 * fit.params[names]
    titles = ["Stayers (% of row)", "Corrected (% of row)", "Corrected minus stayers (points)"]
    return pair.draw(before, after, titles)
