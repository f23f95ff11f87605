"""From the command's arguments to its results, as text."""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import pymc_raking as pr
from pymc_raking.cli.estimands import number_or_text, target_of
from pymc_raking.cli.saving import (
    names_of_weights,
    require_separate_files,
    save_fit,
    save_table,
    save_weights,
)
from pymc_raking.common.files import to_json
from pymc_raking.errors import DataError, warn

PANEL_OPTIONS = (
    "unit", "wave", "variables", "invariant", "discrete", "refreshment", "weight", "cluster",
    "stratum", "waves", "lonely_stratum", "cohort", "ineligible", "imputation", "item_nonresponse",
    "fpc", "ballot",
)  # fmt: skip
REPLICATE_OPTIONS = ("rho", "scale", "rscales", "mse")
FILE_OPTIONS = ("labels", "sheet", "encoding", "delimiter", "decimal")


def _panel(arguments: argparse.Namespace, frames: list[Any]) -> Any:
    given = vars(arguments)
    options = {name: given[name] for name in PANEL_OPTIONS}
    options["missing"] = _missing(arguments)
    for name in ("unit", "cluster", "stratum"):
        if options[name] and options[name].casefold() not in (str(x).casefold() for x in frames[0]):
            options[name] = options[name].split(",")
    if columns := arguments.replicates:
        options["replicates"] = pr.Replicates(
            columns if len(columns) > 1 else columns[0],
            type=arguments.replicate_type,
            **{name: given[name] for name in REPLICATE_OPTIONS if given[name] is not None},
        )
    wave = options.pop("wave")
    if arguments.wide:
        variables = _wide_variables(options.pop("variables"))
        return pr.Panel.from_wide(frames[0], variables=variables, **options)
    wave = wave or "--wave"  # which no column is called
    if len(frames) == 1:
        return pr.Panel.from_long(frames[0], wave=wave, **options)
    if any(wave.casefold() == str(name).casefold() for frame in frames for name in frame):
        return pr.Panel.from_long(frames, wave=wave, **options)
    return pr.Panel.from_long(
        _by_wave(arguments.files, frames, arguments.waves), wave=wave, **options
    )


def _missing(arguments: argparse.Namespace) -> dict[str | None, list[str]]:
    """``income=-9,-8`` is for one variable, and any other value for all."""
    names = {x.partition("=")[0] for x in [*arguments.variables, *arguments.invariant]}
    codes: dict[str | None, list[str]] = {}
    for text in arguments.missing:
        name, _, own = text.partition("=")
        if own and name in names:
            codes.setdefault(name, []).extend(own.split(","))
        else:
            codes.setdefault(None, []).append(text)
    return codes


def _wide_variables(given: list[str]) -> Any:
    """``y=before,after`` names a variable's columns, and ``x=before,`` one that was asked once."""
    columns = {name: own.split(",") for name, _, own in (x.partition("=") for x in given) if own}
    if not any(len(own) > 1 for own in columns.values()):
        return given
    if len(columns) < len(given):
        raise DataError("Give the columns of all variables or of none, as in y=y06,y08 x=x06,x08.")
    return {name: [x or None for x in own] for name, own in columns.items()}


def _by_wave(files: Sequence[str], frames: list[Any], waves: Sequence[str] | None) -> Any:
    """In the order that the files' names mean, if any: a shell lists wave10 before wave2."""
    from pymc_raking.reading.waves import Waves, distinctive_parts, names_all

    names = distinctive_parts([re.sub(r"\.\w+(\.gz)?$", "", file) for file in files])
    if len(set(names)) < len(names):
        return frames
    if waves is not None and len(waves) == len(files) and names_all(names, waves):
        return dict(zip(names, frames, strict=True))
    order = Waves.by_meaning(names, None)
    found = [names.index(name) for name in (order.labels if order else names)]
    alphabetical = list(files) == sorted(files, key=str.casefold)
    if found != sorted(found) or (alphabetical and not order and not waves):
        warn(
            f"The files are taken in the order {', '.join(files[k] for k in found)}. To choose, "
            f"list their names earliest first, as in --waves {shlex.join(names[k] for k in found)}."
        )
    return [frames[k] for k in found]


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
    margins = None
    if arguments.margins:
        from pymc_raking.cli.margins import read_margins

        margins = read_margins(arguments.margins)
    model = pr.AttritionModel(
        panel,
        density=density,
        assumption=arguments.assumption,
        link=arguments.link,
        interaction=interaction,
        margins=margins,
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
    written = (
        _write_weights(arguments, model, target, fit, frames) if arguments.save_weights else ""
    )
    if arguments.bootstrap is not None:
        results.append(
            extended(model.bootstrap(target, replications=arguments.bootstrap, **drawing))
        )
    if arguments.save_table:
        save_table(arguments.save_table, results)
    return _report(arguments, panel, results, written, warnings)


def _write_weights(
    arguments: argparse.Namespace, model: Any, target: Any, fit: Any, frames: Sequence[Any]
) -> str:
    """Returns what the user must know of them."""
    table, count = fit.weights.to_frame(), arguments.save_replicates
    advice = (
        "Standard errors from them alone leave out the noise of the other samples, and can be less "
        "than half the right size. Add --save-replicates 200."
    )
    if count is not None:
        weights = model.weights(target, replicates=count, random_seed=arguments.seed)
        table = weights.table
        declarations = weights._declarations(names_of_weights(frames))
        advice = f"They are Empirical()'s. Declare them so:\n{declarations}"
    save_weights(arguments.save_weights, table, frames, arguments.imputation)
    stayers, waves = fit.attrs["stayers"], fit.attrs["waves"]
    return f"Wrote the weights of the {stayers} who stayed to wave {waves}. {advice}"


def _report(
    arguments: argparse.Namespace,
    panel: Any,
    results: Sequence[Any],
    written: str,
    warnings: list[str],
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
            **({"weights": written} if written else {}),
            "warnings": list(dict.fromkeys(warnings)),
        }
        return to_json(report, indent=2)
    from pymc_raking.common.display import number

    parts = [str(fit)]
    for kind, columns in (("Posterior", "^posterior|^sd_ratio"), ("Bootstrap", "^bootstrap")):
        if len((own := table.filter(regex=columns)).columns):
            parts.append(
                f"{kind}, with 95% intervals\n{own.to_string(float_format=number, na_rep='')}"
            )
    return "\n\n".join(filter(None, [*parts, written]))
