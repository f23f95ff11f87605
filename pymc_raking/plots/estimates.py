"""Plots of estimates and their uncertainty: comparisons, coverage, forests and sensitivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import decimals_to_show
from pymc_raking.errors import DataError
from pymc_raking.plots.base import (
    COLOURS,
    GREY,
    MARKERS,
    Parameters,
    choose,
    finish,
    legend_name,
    new_panels,
    shared_parameters,
    text,
)
from pymc_raking.results.comparison import Entry, entries
from pymc_raking.results.sensitivity import Sensitivity

_FEW_VALUES = 12
#: With more degrees of freedom, no eye could tell the two curves apart.
_LIKE_NORMAL = 50


def _draw_posterior(ax: Any, draws: Array) -> None:
    """A smooth density, or for few values their shares, the tallest as high as a normal's peak."""
    import arviz as az

    draws = draws[np.isfinite(draws)]
    values, counts = np.unique(draws, return_counts=True)
    if len(values) > _FEW_VALUES:
        line = az.kde(draws)[:2]
    else:
        heights = counts / counts.max() / (np.sqrt(2 * np.pi) * (draws.std() or 1))
        line = np.repeat(values, 3), np.outer(heights, [0, 1, np.nan]).ravel()
    ax.plot(*line, color=COLOURS[0])


def plot_compare(*results: Any, parameters: Parameters = None) -> Any:
    """Each parameter's posterior, with the asymptotic normal or Student's t laid over it.

    Parameters
    ----------
    *results
        One posterior, and any fits or bootstraps.
    parameters : str or list of str, optional
        Those to show. All by default; many read better in `plot_forest`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> target = pr.Covariance("y_1", "y_2")
    >>> figure = pr.plot_compare(model.fit(target), model.sample(target, progressbar=False))
    """
    from scipy.stats import t

    found = entries(results, {}, 0.95)
    posteriors = [entry for entry in found if entry.draws is not None]
    if len(posteriors) != 1 or any(entry.kind == "bounds" for entry in found):
        raise DataError(
            "plot_compare takes one posterior and no bounds. For any other set, use plot_forest."
        )
    (posterior,), names = posteriors, shared_parameters(found, parameters)
    assert posterior.draws is not None
    draws = posterior.draws[..., posterior.table.index.get_indexer(names)]
    figure, axes = new_panels(len(names), 1.9)
    for k, ax in enumerate(axes):
        _draw_posterior(ax, draws[..., k].ravel())
    others = [entry for entry in found if entry is not posterior]
    for ax, name in zip(axes, names, strict=True):
        values = draws[..., names.index(name)]
        ax.lines[0].set(label=legend_name(posterior, found), linewidth=2)
        for k, entry in enumerate(others):
            centre, spread = entry.table.loc[name, ["centre", "spread"]]
            assert entry.freedom is not None
            curve = "normal" if entry.freedom[names].min() > _LIKE_NORMAL else "Student's t"
            style = {
                "color": COLOURS[(k + 1) % 7],
                "linestyle": ("--", ":", "-.")[k % 3],
                "label": f"{legend_name(entry, found)} ({curve})",
            }
            if spread > 1e-3 * (np.ptp(values) or np.inf):
                z = np.linspace(-3.8, 3.8, 200)
                ax.plot(centre + spread * z, t.pdf(z, entry.freedom[name]) / spread, **style)
            else:
                ax.axvline(centre, **style)
        ax.autoscale()
        if not np.ptp(values) and np.ptp(ax.get_xlim()) < 1e-9:
            ax.set_xlim(values.min() - 1, values.min() + 1)
        ax.set(yticks=[], ylim=(0, None))
        ax.locator_params(axis="x", nbins=4)
        ax.spines["left"].set_visible(False)
    return finish(figure, axes, names)


def plot_coverage(*studies: Any, **named: Any) -> Any:
    """How often each method's intervals covered the truth, with two Monte Carlo errors either side.

    Parameters
    ----------
    *studies : Study
        Labelled by their sample size.
    **named : Study
        More studies, under labels of your choice.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = pr.simulate.continuous()
    >>> study = pr.simulate.run_study(process, 1000, replications=5, progressbar=False)
    >>> figure = pr.plot_coverage(study)
    """
    from matplotlib.ticker import PercentFormatter

    given = [*((None, study) for study in studies), *named.items()]
    if not given or not all(hasattr(study, "replications") for _, study in given):
        raise DataError("plot_coverage takes results of simulate.run_study.")
    rows = []
    for label, study in given:
        table, label = study.summary(), label or f"N = {study.n}"
        by_parameter = table.groupby("parameter", sort=False)
        rows += [
            (f"{label}: {name}" if len(by_parameter) > 1 else label, by_method.droplevel(1))
            for name, by_method in by_parameter
        ]
    methods = list(dict.fromkeys(method for _, by_method in rows for method in by_method.index))
    figure, (ax,) = new_panels(1, 0.7 + len(rows) * (0.15 + 0.12 * len(methods)))
    figure.set_figwidth(7.5)
    for row, (_, by_method) in enumerate(rows):
        for method, result in by_method.iterrows():
            k = methods.index(method)
            position = row + 0.6 * ((k + 0.5) / len(methods) - 0.5)
            ax.errorbar(
                result["coverage"],
                position,
                xerr=2 * result["coverage_mcse"],
                fmt=MARKERS[k],
                color=COLOURS[k],
                label=method,
                markersize=5,
            )
    for nominal in {study.prob for _, study in given}:
        ax.axvline(nominal, color=GREY, zorder=0)
    ax.set(
        yticks=range(len(rows)),
        yticklabels=[text(name, 45) for name, _ in rows],
        ylim=(len(rows) - 0.5, -0.5),
    )
    ax.set_xlabel("Coverage (grey line: nominal)")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return finish(figure, [ax])


_WIDEST_LABEL, _INCHES_A_LETTER = 34, 0.07
_MOST_PANELS = 6


def plot_forest(
    *results: Any, parameters: Parameters = None, prob: float = 0.95, **named: Any
) -> Any:
    """Intervals across assumptions and methods.

    Up to six parameters each get a panel. More share one axis, with their numbers beside it, and an
    arrow for an intercept or a variance that would dwarf the rest. Bounds are a thick bar within
    their interval.

    Parameters
    ----------
    *results, prob, **named
        As in `compare`.
    parameters : str or list of str, optional
        Those to show. All by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> models = [pr.AttritionModel(panel, assumption=x) for x in ("mcar", "mar", "an")]
    >>> figure = pr.plot_forest(*(model.fit(pr.Covariance("y_1", "y_2")) for model in models))
    """
    found = entries(results, named, prob)
    names = shared_parameters(found, parameters)
    draw = _in_panels if len(names) <= _MOST_PANELS else _on_one_axis
    figure = draw(found, names)
    figure.supxlabel(f"Estimate and {100 * prob:g}% interval", fontsize=10)
    return figure


def _mark(ax: Any, entry: Entry, found: Sequence[Entry], name: str, row: float) -> Any:
    """One interval, in its assumption's colour and with its method's marker."""
    labels = list(dict.fromkeys(other.label for other in found))
    methods = list(dict.fromkeys(other.method for other in found))
    # Colour alone would have to tell assumptions apart where there is one method.
    shape = methods.index(entry.method) if len(methods) > 1 else labels.index(entry.label)
    centre, other_end, lower, upper = entry.table.loc[name]
    colour = COLOURS[labels.index(entry.label) % 7]
    ax.hlines(row, lower, upper, colour, linewidth=2)
    if name in entry.assumed:
        place = {"xytext": (-7, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
        ax.annotate("assumed", (centre, row), size=8, color=colour, **place)
    if entry.kind != "bounds":
        return ax.plot(centre, row, MARKERS[shape % 7], color=colour, ms=5.5)[0]
    ax.hlines(row, centre, other_end, colour, linewidth=7)
    return ax.plot([centre, other_end], [row, row], "|", color=colour, ms=11)[0]


def _mark_zero(ax: Any) -> None:
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=GREY, linewidth=1, zorder=0)


def _in_panels(found: Sequence[Entry], names: Sequence[str]) -> Any:
    figure, axes = new_panels(len(names), 0.7 + 0.25 * len(found))
    longest = max(min(len(legend_name(entry, found)), _WIDEST_LABEL) for entry in found)
    figure.set_figwidth(figure.get_figwidth() + _INCHES_A_LETTER * longest)
    for ax, name in zip(axes, names, strict=True):
        for row, entry in enumerate(found):
            _mark(ax, entry, found, name, row)
        _mark_zero(ax)
        rows = [
            text(legend_name(entry, found)) if ax.get_subplotspec().is_first_col() else ""
            for entry in found
        ]
        ax.set(yticks=range(len(found)), yticklabels=rows, ylim=(len(found) - 0.4, -0.6))
        ax.locator_params(axis="x", nbins=4 if len(names) > 1 else 7)
    return finish(figure, axes, names)


def _on_one_axis(found: Sequence[Entry], names: Sequence[str]) -> Any:
    pitch = max(0.3, 0.1 + 0.16 * len(found))
    figure, (ax,) = new_panels(1, 0.3 + pitch * len(names))
    figure.set_figwidth(9)
    low, high = _limits(found, names)
    beside = ax.get_yaxis_transform()
    for row, name in enumerate(names):
        if row % 2:
            ax.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", linewidth=0, zorder=-1)
        for k, entry in enumerate(found):
            height = row + (k - (len(found) - 1) / 2) * 0.16 / pitch
            marker = _mark(ax, entry, found, name, height)
            marker.set_label(text(legend_name(entry, found)) if len(found) > 1 else None)
            centre = entry.table.loc[name, "centre"]
            if not low <= centre <= high:
                side = (0.99, ">") if centre > high else (0.01, "<")
                ax.plot(
                    side[0], height, side[1], c=marker.get_color(), mfc="white", transform=beside
                )
            ax.text(1.02, height, _numbers(entry, name), va="center", size=8, transform=beside)
    labels = [text(name, 54) for name in names]
    ax.set(yticks=range(len(names)), yticklabels=labels, ylim=(len(names) - 0.5, -0.5))
    ax.set_xlim(low, high)
    _mark_zero(ax)
    return finish(figure, [ax])


def _limits(found: Sequence[Entry], names: Sequence[str]) -> tuple[float, float]:
    """The axis limits, around the slopes and whatever else lies near them."""
    ends = np.hstack([entry.table.loc[names, ["centre", "lower", "upper"]] for entry in found])
    is_slope = np.array([not name.startswith(("Intercept", "sigma2_")) for name in names])
    reach = np.nanmax(np.abs(ends), axis=1)
    shown = ends[reach <= 1.5 * reach[is_slope].max()] if is_slope.any() else ends
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin


def _numbers(entry: Entry, name: str) -> str:
    centre, other_end, lower, upper = entry.table.loc[name]
    if not upper - lower > 1e-12:
        return f"{centre:.3g}"
    style = f"{{:z,.{decimals_to_show((upper - lower) / 2)}f}}".format
    value = style(centre) + (f" to {style(other_end)}" if entry.kind == "bounds" else "")
    return f"{value}  [{style(lower)}, {style(upper)}]"


def plot_sensitivity(
    result: Sensitivity, *, parameters: str | Sequence[str] | None = None, value: float = 0.0
) -> Any:
    """Each estimate and its 95% interval against delta, and against the ratio that it stands for.

    Parameters
    ----------
    result : Sensitivity
        From `AttritionModel.sensitivity`.
    parameters : str or list of str, optional
        Those to show. All by default.
    value : float
        The value that tipping points are marked for.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> result = model.sensitivity(pr.Covariance("y_1", "y_2"), "y_1 * y_2", progressbar=False)
    >>> figure = pr.plot_sensitivity(result, value=0.3)
    """
    if not isinstance(result, Sensitivity):
        raise DataError(
            f"This plot takes the result of model.sensitivity, not {type(result).__name__}."
        )
    names = choose(list(result.table.index.unique("parameter")), parameters, "parameters")
    figure, axes = new_panels(len(names), 3.2 if len(names) <= 3 else 2.6)
    figure.set_figwidth(max(figure.get_figwidth(), 8.5))
    tipping, attrs, deltas = result.tipping_points(value), result.attrs, result.deltas.index
    size = attrs["contrast_size"]
    for ax, name in zip(axes, names, strict=True):
        curve = result.table.loc[name]
        ax.fill_between(
            deltas, curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.2, linewidth=0
        )
        ax.plot(deltas, curve["estimate"], color=COLOURS[0], label="estimate and 95% interval")
        ax.plot(0, curve.loc[0.0, "estimate"], "o", color=COLOURS[0])
        points = tipping.loc[name, ["negative_delta", "positive_delta"]].astype(float).dropna()
        if curve["lower"].min() <= value <= curve["upper"].max():
            ax.axhline(value, color=GREY, linewidth=1, zorder=0)
        if len(points):
            ax.plot(
                points,
                np.full(len(points), value),
                "X",
                color=COLOURS[1],
                ms=9,
                label="tipping point",
            )
        if np.isfinite(attrs["strongest"]):
            for sign in (-1, 1):
                label = f"strongest fitted ({attrs['strongest']:.2f})"
                ax.axvline(
                    sign * np.log(attrs["strongest"]) / size,
                    color=COLOURS[2],
                    linestyle=":",
                    label=label,
                )
        if result.deltas["passes_one"].any():
            ax.fill_between(
                deltas,
                0,
                1,
                where=result.deltas["passes_one"],
                transform=ax.get_xaxis_transform(),
                facecolor="none",
                edgecolor=GREY,
                hatch="///",
                linewidth=0,
                zorder=0,
                label="probabilities pass one",
            )
        ax.set_xlim(deltas[0], deltas[-1])
        _label_ratios(ax, np.asarray(deltas), size)
    ratio = f"Ratio of the {attrs['ratio_of']} of staying, for {attrs['expression']} (and delta)"
    figure.supxlabel(text(ratio, 90), fontsize=10)
    return finish(figure, axes, names)


def _label_ratios(ax: Any, deltas: Any, size: float) -> None:
    """Label the axis with round ratios, each with its delta below it."""
    logs = np.linspace(deltas[0], deltas[-1], 5) * size
    ratios = sorted({float(f"{x:.2g}") for x in np.exp(np.clip(logs, -50, 50))} | {1.0})
    ticks = np.clip(np.log(ratios) / size, deltas[0], deltas[-1])
    ax.set_xticks(
        ticks, [f"{ratio:g}\n({delta:.2g})" for ratio, delta in zip(ratios, ticks, strict=True)]
    )
