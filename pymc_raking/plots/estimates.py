"""Plots of estimates and their uncertainty."""

from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.plots.entries import Parameters, legend_name, shared_parameters
from pymc_raking.plots.panels import COLOURS, GREY, MARKERS, finish, new_panels, text
from pymc_raking.results.comparison import entries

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
