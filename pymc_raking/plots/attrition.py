"""Plots of who stayed, and of what the correction did."""

from collections.abc import Collection, Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.checks.stayers import bin_edges
from pymc_raking.data.frames import as_names
from pymc_raking.errors import DataError
from pymc_raking.plots.panels import COLOURS, GREY, choose, finish, new_panels, text
from pymc_raking.results.estimates import Fit

Columns = str | Sequence[str] | None
_MOST_ANNOTATED_CELLS = 49


def _table(fit: Fit, name: str) -> pd.DataFrame:
    if not isinstance(fit, Fit):
        raise DataError(f"This plot takes the result of model.fit, not {type(fit).__name__}.")
    return fit._evidence.table(name)


def _in_each_wave(name: str, columns: Collection[str]) -> list[str]:
    """A time-varying variable's columns, wave by wave; any other name as it is."""
    by_wave = takewhile(columns.__contains__, (f"{name}_{wave}" for wave in count(1)))
    return [name] if name in columns else list(by_wave) or [name]


def _column_panels(
    fit: Fit, name: str, columns: Columns
) -> tuple[Any, list[Any], dict[str, pd.DataFrame]]:
    """A panel for each column, with its levels on the x axis; `position` says where each goes."""
    table = _table(fit, name)
    groups = {key: by_value.droplevel(0) for key, by_value in table.groupby(level=0, sort=False)}
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else columns
        columns = [column for name in wanted for column in _in_each_wave(name, groups)]
    groups = {key: groups[key] for key in choose(list(groups), columns, "columns")}
    figure, axes = new_panels(len(groups))
    for ax, (key, by_value) in zip(axes, list(groups.items()), strict=True):
        if by_value["position"].isna().all():
            groups[key] = by_value.assign(position=np.arange(len(by_value)))
            _label_levels(ax, by_value.index)
            ax.set_xlim(-0.6, len(by_value) - 0.4)
    return figure, axes, groups


def _label_levels(ax: Any, labels: Sequence[object]) -> None:
    crowded = sum(max(map(len, str(label).split() or [""])) for label in labels) > 28
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(
        range(len(labels)), [text(label, 24 if crowded else 9) for label in labels], **style
    )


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
    answers = _table(fit, "answers")
    choose(
        [x[:-2] for x in answers if x.endswith("_1") and f"{x[:-2]}_2" in answers],
        [variable],
        "variable",
    )
    last = fit.attrs.get("waves", 2)
    pair = (1, last) if waves is None else tuple(as_names(waves))
    if len(pair) != 2 or not set(pair) <= set(range(1, last + 1)):
        raise DataError(
            f"waves= takes two positions from 1 to {last}, the last that this fit's target uses; "
            f"got {waves!r}."
        )
    sides = [answers[f"{variable}_{wave}"] for wave in pair]
    discrete = isinstance(sides[0].dtype, pd.CategoricalDtype)
    if discrete:
        labels, sides = sides[0].cat.categories, [side.cat.codes for side in sides]
        edges = np.arange(len(labels) + 1) - 0.5
    else:
        edges = bin_edges(np.concatenate(sides), np.ones(2 * len(answers)))
    clipped = [np.clip(side, edges[0], edges[-1]) for side in sides]
    before, after = (
        100 * np.histogram2d(clipped[0], clipped[1], (edges, edges), weights=x / x.sum())[0]
        for x in (fit.attrition["design_weight"], fit.weights)
    )
    figure, axes = new_panels(3, 2.9)
    figure.set_figwidth(11)
    for ax, table in zip(axes, (before, after, after - before), strict=True):
        signed = ax is axes[2]
        top = max(np.abs(table).max(), 0.01) if signed else max(before.max(), after.max())
        mesh = ax.pcolormesh(
            edges, edges, table, cmap="PuOr_r" if signed else "Blues", vmin=-top * signed, vmax=top
        )
        if discrete:
            _label_levels(ax, labels)
            ax.set_yticks(
                range(len(labels)), [text(label, 16) if ax is axes[0] else "" for label in labels]
            )
            ax.invert_yaxis()
        if discrete and table.size <= _MOST_ANNOTATED_CELLS:
            for (row, column), value in np.ndenumerate(table):
                colour = "white" if abs(value) > 0.6 * top else "black"
                ax.text(
                    column,
                    row,
                    f"{value:+.1f}" if signed else f"{value:.1f}",
                    ha="center",
                    va="center",
                    color=colour,
                    fontsize=9,
                )
        else:
            figure.colorbar(mesh, ax=ax)
        ax.set_xlabel(text(f"{variable}, wave {pair[1]}"))
    axes[0].set_ylabel(text(f"{variable}, wave {pair[0]}"))
    return finish(figure, axes, ["Stayers (%)", "Raked (%)", "Raked minus stayers (points)"])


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
    table = _table(fit, "attrition")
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
