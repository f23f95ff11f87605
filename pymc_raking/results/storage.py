"""Fits in netCDF files. The format is described in docs/formats.md."""

import json
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_raking.common.files import FilePath, replacing, to_json
from pymc_raking.errors import DataError, RakingError

FORMAT, FORMAT_VERSION = "pymc_raking fit", 1
_AGGREGATES = ("checks", "balance", "density_fit", "margins", "staying", "distribution")
_BY_UNIT = ("attrition", "answers")


def _by_unit(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    """The tables that hold respondents' own answers."""
    return (*_BY_UNIT, "distribution") if attrs.get("cells_are_respondents") else _BY_UNIT


class StoredEvidence:
    """The tables that a file held."""

    def __init__(self, groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> None:
        self._by_unit = _by_unit(attrs)
        self._tables = {name: _decode(group) for name, group in groups.items()}

    def table(self, name: str) -> pd.DataFrame:
        if name in self._tables:
            return self._tables[name]
        if name in self._by_unit:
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


def save_fit(fit: Any, path: FilePath, include_units: bool) -> None:
    """Write a `Fit`: its estimates, and the tables of its evidence."""
    groups = {
        "/": xr.Dataset(
            {
                "estimate": ("parameter", fit.params.to_numpy()),
                "cov": (("parameter", "other"), fit.cov.to_numpy()),
            },
            {"parameter": fit.params.index.to_numpy(object)},
            {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": to_json(fit.attrs)},
        )
    }
    hidden = () if include_units else _by_unit(fit.attrs)
    for name in (name for name in _AGGREGATES if name not in hidden):
        with suppress(RakingError):  # the checks say why a table does not exist
            groups[name] = _encode(fit._evidence.table(name))
    if include_units:
        for name in _BY_UNIT:
            groups[name] = _encode(fit._evidence.table(name))
    groups["/"].attrs["checksum"] = checksum(groups)
    with replacing(path) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")


def checksum(groups: Mapping[str, Any]) -> str:
    """A SHA-256 digest of the numbers, since HDF5 does not notice a changed one by itself."""
    digest = sha256()
    for _, group in sorted(groups.items()):
        for _, variable in sorted(group.data_vars.items()):
            if variable.dtype.kind == "f":
                digest.update(variable.values.astype("<f8").tobytes())
    return digest.hexdigest()


def _encode(frame: pd.DataFrame) -> Any:
    """A frame as a dataset, with columns by position and the index first: netCDF limits names."""
    columns = [pd.Series(frame.index.get_level_values(k)) for k in range(frame.index.nlevels)]
    variables = {}
    for k, column in enumerate([*columns, *(values for _, values in frame.items())]):
        attrs = {"label": json.dumps(column.name)}
        if column.dtype.kind in "fiub":
            values = column.to_numpy()
        else:
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            attrs["categorical"] = json.dumps(categorical)
            coded = column.array if categorical else pd.Categorical(column, column.unique())
            levels = [json.dumps(level, default=str) for level in coded.categories.tolist()]
            values = coded.codes
            variables[f"levels{k}"] = xr.Variable(f"level{k}", np.array(levels, object))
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
