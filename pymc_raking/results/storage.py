"""Fits in netCDF files. The format is described in docs/saving.md."""

import json
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_raking._compat import inference_data
from pymc_raking._files import FilePath, replacing
from pymc_raking.errors import DataError, RakingError
from pymc_raking.inference.results import Fit

FORMAT, FORMAT_VERSION = "pymc_raking fit", 1
_AGGREGATES = ("checks", "balance", "density_fit", "margins", "staying", "distribution")
_BY_UNIT = ("attrition", "answers")


class _Stored:
    """The tables that a file held."""

    def __init__(self, tables: Mapping[str, pd.DataFrame]) -> None:
        self._tables = tables

    def table(self, name: str) -> pd.DataFrame:
        if name in self._tables:
            return self._tables[name]
        if name in _BY_UNIT:
            raise DataError(
                "This fit was saved without its respondents. Save it with include_units=True."
            )
        raise DataError(
            f"The {name!r} table could not be computed for this fit. See its diagnostics."
        )

    def resample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        cells = self.table("distribution")
        mass = cells.index.to_numpy()
        return cells.iloc[rng.choice(len(cells), n, p=mass / mass.sum())].reset_index(drop=True)


def save_fit(fit: Fit, path: FilePath, include_units: bool) -> None:
    groups = {
        "/": xr.Dataset(
            {
                "estimate": ("parameter", fit.params.to_numpy()),
                "cov": (("parameter", "other"), fit.cov.to_numpy()),
            },
            {"parameter": fit.params.index.to_numpy(object)},
            {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": json.dumps(fit.attrs)},
        )
    }
    for name in _AGGREGATES:
        with suppress(RakingError):  # the checks say why a table does not exist
            groups[name] = _encode(fit._evidence.table(name))
    for name in _BY_UNIT if include_units else ():
        groups[name] = _encode(fit._evidence.table(name))
    groups["/"].attrs["checksum"] = _checksum(groups)
    with replacing(path) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")


def load(path: FilePath) -> Any:
    """Open a fit written by `Fit.save`, or a posterior written by its ``to_netcdf``.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit, or what ``pm.sample`` returns in the installed PyMC

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Mean("y_2"))
    >>> fit.save("fit.nc")
    >>> pr.load("fit.nc").params.equals(fit.params)
    True
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    damaged = f"{path} is truncated, damaged or not a netCDF file. Restore it, or save it again."
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            root = tree.to_dataset().load()
            groups = {
                name: node.to_dataset(inherit=False).load() for name, node in tree.children.items()
            }
    except Exception as error:
        raise DataError(damaged) from error
    if root.attrs.get("format") != FORMAT:
        if "posterior" in groups:
            return inference_data(groups, root.attrs)
        raise DataError(f"{path} holds neither a fit nor a posterior. Open it with xarray.")
    version = root.attrs.get("format_version", 0)
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pymc_raking."
        )
    if root.attrs.get("checksum") != _checksum({"/": root, **groups}):
        raise DataError(damaged)
    evidence = _Stored({name: _decode(group) for name, group in groups.items()})
    names = [str(name) for name in root["parameter"].values]
    return Fit(
        names,
        root["estimate"].values,
        root["cov"].values,
        json.loads(root.attrs["settings"]),
        evidence,
    )


def _checksum(groups: Mapping[str, Any]) -> str:
    """HDF5 does not notice a changed number by itself."""
    digest = sha256()
    for _, group in sorted(groups.items()):
        for _, variable in sorted(group.data_vars.items()):
            if variable.dtype.kind == "f":
                digest.update(variable.values.astype("<f8").tobytes())
    return digest.hexdigest()


def _encode(frame: pd.DataFrame) -> Any:
    """Columns by position, index first, since netCDF restricts names."""
    columns = [pd.Series(frame.index.get_level_values(k)) for k in range(frame.index.nlevels)]
    variables = {}
    for k, column in enumerate([*columns, *(values for _, values in frame.items())]):
        attrs = {"label": json.dumps(column.name)}
        if column.dtype.kind in "fiub":
            values = column.to_numpy()
        else:
            attrs["categorical"] = json.dumps(isinstance(column.dtype, pd.CategoricalDtype))
            coded = (
                column.array
                if isinstance(column.dtype, pd.CategoricalDtype)
                else pd.Categorical(column, column.unique())
            )
            values = coded.codes
            variables[f"levels{k}"] = xr.Variable(
                f"level{k}",
                np.array([json.dumps(x, default=str) for x in coded.categories.tolist()], object),
            )
        variables[f"column{k}"] = xr.Variable("row", values, attrs, {"zlib": len(values) > 1000})
    return xr.Dataset(variables, attrs={"index_levels": len(columns)})


def _decode(group: Any) -> pd.DataFrame:
    columns = []
    for k in range(sum(name.startswith("column") for name in group.data_vars)):
        variable = group[f"column{k}"]
        column = pd.Series(variable.values, name=json.loads(variable.attrs["label"]))
        if f"levels{k}" in group:
            levels = pd.Index([json.loads(x) for x in group[f"levels{k}"].values])
            column = pd.Series(pd.Categorical.from_codes(column, levels), name=column.name)
            if not json.loads(variable.attrs["categorical"]):
                column = column.astype(levels.dtype)
        columns.append(column)
    depth = int(group.attrs["index_levels"])
    return pd.concat(columns[depth:], axis=1).set_index(columns[:depth])
