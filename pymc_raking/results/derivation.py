"""`derive`: functions of a result's parameters, with their uncertainty."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power, standard_errors
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.files.frames import as_mapping
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import OWN_PARAMETERS, SAMPLE_DIMS
from pymc_raking.results.estimates import Bootstrap, Estimates, Fit, assumed_in
from pymc_raking.results.groups import posterior_of
from pymc_raking.results.intervals import Scales
from pymc_raking.results.wald import Functions

_Z = ndtri(0.975)
_NORMAL_DRAWS = 10_000
#: A standard error under this share of its terms' is rounding, as in a row of shares that sum to 1.
_CANCELLED = 1e-6


def derive(result: Any, expressions: Mapping[str, str]) -> Any:
    """Functions of a result's parameters, such as a ratio or a gap between groups.

    Parameters
    ----------
    result : Fit, Bootstrap or posterior
        A fit goes through the delta method, and the others draw by draw.
    expressions : dict
        From new names to expressions as in `Mean`, with the parameters' names in backticks. For a
        posterior, the mean of a comparison is its probability.

    Returns
    -------
    Fit, Bootstrap or posterior
        Of the same kind, with the new parameters in place of the old.

    Notes
    -----
    For a fit, the function :math:`g` has the delta method's variance, :math:`G V G'`, where
    :math:`G` is its derivative at the estimates. For a posterior or a bootstrap, it is applied to
    each draw.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(5000, random_seed=1))
    >>> fit = model.fit([pr.Mean("y_1 > 1"), pr.Mean("y_2 > 1")])
    >>> ratio = pr.derive(fit, {"ratio": "`mean(y_2 > 1)` / `mean(y_1 > 1)`"})
    >>> print(abs(ratio.params["ratio"] - 1) < 2 * ratio.std_errors["ratio"])
    True
    """
    expressions = as_mapping(expressions)
    if not isinstance(result, Fit | Bootstrap):
        return _of_posterior(result, expressions)
    functions = Functions(expressions, list(result.params.index))
    linear = _Linearised(functions, result)
    attrs = _renamed(result.attrs, expressions) | {"forced": linear.forced, "ratios": linear.ratios}
    if "parameter_degrees_of_freedom" in attrs:
        attrs["parameter_degrees_of_freedom"] = result._freedom_of(linear.slopes).tolist()
    if both := result._covariances_of(linear.slopes):
        attrs["family_and_empirical_cov"] = [cov.tolist() for cov in both]
    for key in ("shares", "shares_at_an_end"):
        attrs[key] = {
            new: value
            for old, value in result.attrs.get(key, {}).items()
            for new, text in expressions.items()
            if text in (old, f"`{old}`")
        }
    if by_imputation := result.attrs.get("imputation_estimates"):
        attrs["imputation_estimates"] = linear.at(np.array(by_imputation)).tolist()
    if isinstance(result, Bootstrap):
        return _of_bootstrap(result, functions, linear, attrs)
    attrs = _with_warning(attrs, linear.doubt())
    return Fit(functions.names, linear.value, linear.cov, attrs, result._evidence)


class _Linearised:
    """Functions of a result's parameters by the delta method, with the variance ``G V G'``."""

    def __init__(self, functions: Functions, result: Estimates) -> None:
        self._functions, self._names = functions, np.array(functions.names, object)
        self._theta, self._cov = result.params.to_numpy(), result.cov.to_numpy()
        if functions.compares.any():
            raise DataError(
                f"{listing(self._names[functions.compares])} compares estimates, which has no "
                "standard error. Derive their difference, or derive the comparison from a "
                "posterior to get its probability."
            )
        self._errors = standard_errors(self._cov)
        self.value = functions(self._theta[None])[0]
        self.slopes = functions.jacobian(self._theta, self._errors)
        if (undefined := np.isnan(self.value + self.slopes.sum(axis=1))).any():
            raise _undefined(self._names[undefined], "at the estimate")
        self.ratios = functions.ratios(result.attrs.get("ratios", {}))
        self.cov = self.slopes @ self._cov @ self.slopes.T
        self._rounding = _CANCELLED * np.abs(self.slopes) @ self._errors
        varies = standard_errors(self.cov) > self._rounding
        self.cov *= np.outer(varies, varies)
        forced = functions.uses @ result.std_errors.isna().to_numpy()
        forced |= [result._fixes_a_contrast_in(slopes[None]) for slopes in self.slopes]
        self.forced = self._names[forced].tolist()

    def at(self, theta: Array) -> Array:
        return self.value + (theta - self._theta) @ self.slopes.T

    def doubt(self) -> str:
        scale = np.where(self._errors > 0, self._errors, 1)
        root = matrix_power(self._cov / np.outer(scale, scale), 0.5) * scale
        noise = np.random.default_rng(0).standard_normal((_NORMAL_DRAWS, len(root))) @ root
        values = self._functions(self._theta + noise)
        reach = _Z * standard_errors(self.cov) + 10 * self._rounding + 1e-12 * np.abs(self.value)
        scales = Scales.of(pd.Series(self.value, self._names), self.ratios)
        lower, upper = (scales.moved(sign * reach).to_numpy() for sign in (-1, 1))
        bent = ((lower <= values) & (values <= upper)).mean(axis=0) < thresholds.LEAST_HELD
        if not (names := [x for x in self._names[bent] if x not in self.forced]):
            return ""
        return (
            f"{listing(names)} is far from linear across the estimates' noise, as a ratio is when "
            "its denominator may be near zero. Its standard error and interval are unreliable: "
            "derive it from a posterior or a bootstrap, and report that interval."
        )


def _of_bootstrap(
    result: Bootstrap, functions: Functions, linear: _Linearised, attrs: dict[str, Any]
) -> Bootstrap:
    given = result.replicates.to_numpy()
    replicates, lost, doubt = _draw_by_draw(functions, given)
    failures = result.failures.to_dict() | dict.fromkeys(
        np.flatnonzero(lost).tolist(), "A derived parameter is undefined."
    )
    cov = None
    if (variance := result._supplied) is not None:
        if lost.any():
            raise _undefined(np.array(functions.names), "under some of the replicate weights")
        # What imputations and priors on delta add has no replicates of its own.
        rest = result.cov.to_numpy() - variance(given - result.params.to_numpy())
        cov = variance(replicates - linear.value) + linear.slopes @ rest @ linear.slopes.T
        doubt = linear.doubt()
    failures, attrs = dict(sorted(failures.items())), _with_warning(attrs, doubt)
    return Bootstrap(functions.names, linear.value, replicates, failures, attrs, cov, variance)


def _of_posterior(idata: Any, expressions: Mapping[str, str]) -> Any:
    functions = Functions(expressions, posterior_of(idata)["parameter"].values.tolist())
    groups = groups_of(idata) | {"posterior": posterior_of(idata)}
    dims = (*SAMPLE_DIMS, "parameter")
    for name, group in groups.items():
        if "theta" in group and set(group["theta"].dims) == set(dims):
            theta = group["theta"].transpose(*dims).values
            rows = theta.reshape(-1, theta.shape[2])
            if name == "posterior":
                values, _, doubt = _draw_by_draw(functions, rows)
            else:
                values = functions(rows)
            derived = xr.DataArray(
                values.reshape(*theta.shape[:2], -1), {"parameter": functions.names}, dims
            )
            others = group.drop_dims("parameter")
            groups[name] = others.assign(theta=derived)[["theta", *others.data_vars]]
    attrs = _with_warning(_renamed(groups["posterior"].attrs, expressions), doubt)
    if "failed" in groups.get("sample_stats", ()):
        failed = groups["posterior"]["theta"].isnull().any("parameter")
        groups["sample_stats"] = groups["sample_stats"].assign(failed=failed)
        attrs["failed_draws"] = int(failed.sum())
    groups["posterior"].attrs = attrs
    return inference_data(
        groups, {k: x for k, x in idata.attrs.items() if k != OWN_PARAMETERS} | attrs
    )


def _draw_by_draw(functions: Functions, draws: Array) -> tuple[Array, Array, str]:
    """The functions' values in each draw, which draws are lost to them, and any warning."""
    solved, names = np.isfinite(draws).all(axis=1), np.array(functions.names, object)
    values, doubts = functions(draws), []
    lost = np.asarray(solved & np.isnan(values).any(axis=1))
    undefined = names[np.isnan(values[solved]).any(axis=0)]
    if (kept := solved & ~lost).sum() < min(2, len(draws)):
        raise _undefined(undefined, "in the draws")
    if lost.any():
        doubts.append(
            f"{listing(undefined)} is undefined in {lost.sum()} of {len(draws)} draws. They are "
            "left out for all derived parameters, which can bias those. Derive it on its own."
        )
    values[~kept] = np.nan
    width = np.subtract(*np.quantile(values[kept], [0.975, 0.025], axis=0))
    wild = values[kept].std(axis=0) > thresholds.WILD_TAILS * width / (2 * _Z)
    varies = width > 1e-9 * np.abs(values[kept]).max(axis=0)
    if (wild := wild & varies & ~functions.compares & ~functions.keeps).any():
        doubts.append(
            f"The draws of {listing(names[wild])} have wild tails, as those of a ratio have when "
            "its denominator may be near zero. Report the interval, and not the mean or the sd."
        )
    return values, lost, " ".join(doubts)


def _undefined(names: Array, where: str) -> DataError:
    return DataError(
        f"{listing(names)} is undefined {where}. Look for a division by zero, or a logarithm or "
        "root of what is not positive."
    )


def _renamed(attrs: Mapping[str, Any], expressions: Mapping[str, str]) -> dict[str, Any]:
    outcomes = json.loads(attrs.get("outcomes", "{}"))
    kept = {x: outcome for x, outcome in outcomes.items() if expressions.get(x) in (x, f"`{x}`")}
    target = f"derive({attrs.get('target', 'theta')}, {dict(expressions)!r})"
    renamed = {**attrs, "target": target, "outcomes": json.dumps(kept)}
    if assumed := assumed_in(attrs):
        as_they_were = [new for new, text in expressions.items() if text.strip("`") in assumed]
        renamed["assumed"] = json.dumps(as_they_were)
    return renamed


def _with_warning(attrs: dict[str, Any], doubt: str) -> dict[str, Any]:
    """Warn, and keep the warning in the attributes for the result's summary."""
    if not doubt:
        return attrs
    warn(doubt)
    return attrs | {"notes": f"{attrs.get('notes', '')} {doubt}".strip()}
