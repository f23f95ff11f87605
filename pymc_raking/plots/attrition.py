"""Plots of who stayed, and of what the correction did."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.plots.panels import (
    COLOURS,
    GREY,
    choose,
    finish,
    fit_table,
    label_levels,
    new_panels,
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
