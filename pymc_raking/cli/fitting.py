"""From the command's arguments to its results, as text."""

import argparse
import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import pymc_raking as pr
from pymc_raking.cli.estimands import number_or_text, target_of
from pymc_raking.cli.saving import require_separate_files, save_fit, save_table, save_weights
from pymc_raking.errors import DataError

PANEL_OPTIONS = (
    "unit", "wave", "variables", "invariant", "discrete", "refreshment", "weight", "cluster",
    "stratum", "waves", "lonely_stratum", "cohort", "ineligible", "imputation", "item_nonresponse",
    "fpc",
)  # fmt: skip
REPLICATE_OPTIONS = ("rho", "scale", "rscales", "mse")
FILE_OPTIONS = ("labels", "sheet", "encoding", "delimiter", "decimal")


def _panel(arguments: argparse.Namespace, frames: list[Any]) -> Any:
    given = vars(arguments)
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


def _with_derived(result: Any, names: Sequence[str], derived: Sequence[tuple[str, str]]) -> Any:
    """The result's own parameters, and then those of --derive."""
    expressions = {name: name for name in names} | dict(derived)
    if len(expressions) < len(names) + len(derived):
        raise DataError("Each --derive needs a name that no other parameter has.")
    return pr.derive(result, expressions) if derived else result


def run(arguments: argparse.Namespace, warnings: list[str]) -> str:
    require_separate_files(arguments)
    reading = {name: vars(arguments)[name] for name in FILE_OPTIONS}
    frames = [pr.read_table(x, **reading) for x in arguments.files]
    panel = _panel(arguments, frames)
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
    target = target_of(arguments)
    fit = model.fit(target)
    extended = partial(_with_derived, names=list(fit.params.index), derived=arguments.derive)
    results = [fit := extended(fit)]
    drawing = {"random_seed": arguments.seed, "progressbar": sys.stderr.isatty()}
    if arguments.posterior:
        results.append(extended(model.sample(target, **drawing)))
    if arguments.save:
        save_fit(arguments.save, fit, results[1:])
    if arguments.save_weights:
        save_weights(arguments.save_weights, fit, frames, arguments.imputation)
    if arguments.bootstrap is not None:
        results.append(
            extended(model.bootstrap(target, replications=arguments.bootstrap, **drawing))
        )
    if arguments.save_table:
        save_table(arguments.save_table, results)
    return _report(arguments, panel, results, warnings)


def _report(
    arguments: argparse.Namespace, panel: Any, results: Sequence[Any], warnings: list[str]
) -> str:
    fit, table = results[0], pr.compare(*results)
    if arguments.json:
        rows = table.join(fit._tests()).reset_index().astype(object)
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
    from pymc_raking.common.display import number

    parts = [str(fit)]
    for kind, columns in (("Posterior", "^posterior|^sd_ratio"), ("Bootstrap", "^bootstrap")):
        if len((own := table.filter(regex=columns)).columns):
            parts.append(
                f"{kind}, with 95% intervals\n{own.to_string(float_format=number, na_rep='')}"
            )
    if arguments.save_weights:
        stayers, waves = fit.attrs["stayers"], fit.attrs["waves"]
        parts.append(f"Wrote the weights of the {stayers} who stayed to wave {waves}.")
    return "\n\n".join(parts)
