"""Open a saved fit or posterior."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_raking.common.files import FilePath
from pymc_raking.errors import DataError
from pymc_raking.graphs.compat import inference_data
from pymc_raking.results.estimates import Fit
from pymc_raking.results.storage import FORMAT, FORMAT_VERSION, StoredEvidence, checksum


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
    if root.attrs.get("checksum") != checksum({"/": root, **groups}):
        raise DataError(damaged)
    settings = json.loads(root.attrs["settings"])
    attrs = {name: float("nan") if x is None else x for name, x in settings.items()}
    evidence = StoredEvidence(groups, attrs)
    names = [str(name) for name in root["parameter"].values]
    return Fit(
        names,
        root["estimate"].values,
        root["cov"].values,
        attrs,
        evidence,
    )
