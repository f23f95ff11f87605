"""From the command's arguments to its results, as text."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pymc_raking as pr
from pymc_raking.errors import DataError

PANEL_OPTIONS = (
    "unit", "wave", "variables", "invariant", "discrete", "refreshment", "weight", "cluster",
    "stratum", "waves", "lonely_stratum", "cohort", "ineligible", "imputation", "item_nonresponse",
    "fpc",
)  # fmt: skip
REPLICATE_OPTIONS = ("rho", "scale", "rscales", "mse")
FILE_OPTIONS = ("labels", "sheet", "encoding", "delimiter", "decimal")


def number_or_text(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _panel(arguments: argparse.Namespace) -> Any:
    given = vars(arguments)
    frames = [
        pr.read_table(x, **{name: given[name] for name in FILE_OPTIONS}) for x in arguments.files
    ]
    options = {name: given[name] for name in (*PANEL_OPTIONS, "missing")}
    for name in ("unit", "cluster", "stratum"):
        if options[name] and options[name].casefold() not in (str(x).casefold() for x in frames[0]):
            options[name] = options[name].split(",")
    if columns := arguments.replicates:
        options["replicates"] = pr.Replicates(
            columns if len(columns) > 1 else columns[0],
            type=arguments.replicate_type,
            **{name: given[name] for name in REPLICATE_OPTIONS},
        )
    wave = options.pop("wave")
    if arguments.wide:
        return pr.Panel.from_wide(frames[0], **options)
    # A name that no column has leaves the files in the order given.
    return pr.Panel.from_long(
        frames if len(frames) > 1 else frames[0], wave=wave or "--wave", **options
    )


def _estimand(name: str, values: Sequence[str]) -> Any:
    if name == "Transition" and len(values) > 1:
        waves: list[Any] = [int(x) if x.isdecimal() else x for x in values[1:]]
        return pr.Transition(values[0], waves=waves)
    return getattr(pr, name)(*values)


def run(arguments: argparse.Namespace, warnings: list[str]) -> str:
    if arguments.save and Path(arguments.save).resolve() in [
        Path(x).resolve() for x in arguments.files
    ]:
        raise DataError("--save would overwrite the data. Choose another file.")
    panel = _panel(arguments)
    density = getattr(pr, arguments.density.capitalize())() if arguments.density else None
    if arguments.log:
        density = pr.Chain(log=arguments.log)
    interaction = {text: number_or_text(delta) for text, delta in arguments.interaction}
    model = pr.AttritionModel(
        panel,
        density=density,
        assumption=arguments.assumption,
        link=arguments.link,
        interaction=interaction,
    )
    target = [_estimand(name, values) for name, values in arguments.targets]
    results: list[Any] = [fit := model.fit(target)]
    drawing = {"random_seed": arguments.seed, "progressbar": sys.stderr.isatty()}
    if arguments.posterior:
        results.append(model.sample(target, **drawing))
    if arguments.save:
        from pymc_raking._files import replacing

        fit.save(arguments.save)
        for idata in results[1:]:
            with replacing(Path(arguments.save).with_suffix(".posterior.nc")) as scratch:
                idata.to_netcdf(str(scratch), engine="h5netcdf")
    if arguments.bootstrap is not None:
        results.append(model.bootstrap(target, replications=arguments.bootstrap, **drawing))
    table = pr.compare(*results)
    if arguments.json:
        rows = table.reset_index().astype(object)
        report = {
            "assumption": arguments.assumption,
            "density": fit.attrs["density"],
            "density_choice": fit.attrs["density_choice"],
            "counts": panel._counts(fit.attrs["waves"]),
            **{
                name: fit.attrs[name]
                for name in ("link", "interaction", "waves", "steps", "data_notes")
            },
            "prob": table.attrs["prob"],
            "parameters": rows.where(rows.notna(), None).to_dict("records"),
            "warnings": list(dict.fromkeys(warnings)),
        }
        return json.dumps(report, indent=2)
    from pymc_raking._display import number

    parts = [str(fit)]
    for kind, columns in (("Posterior", "^posterior|^sd_ratio"), ("Bootstrap", "^bootstrap")):
        if len((own := table.filter(regex=columns)).columns):
            parts.append(
                f"{kind}, with 95% intervals\n{own.to_string(float_format=number, na_rep='')}"
            )
    return "\n\n".join(parts)
