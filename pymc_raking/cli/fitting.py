"""Run the command: read its files, fit, save what was asked for, and give the results as text."""

import argparse
import re
import shlex
import sys
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import pymc_raking as pr
from pymc_raking.cli.estimands import number_or_text, target_of
from pymc_raking.common.files import replacing, to_json
from pymc_raking.errors import DataError, listing, warn

WEIGHT_FORMATS = (".csv", ".dta", ".sav", ".parquet")
TABLE_FORMATS = {".tex": "to_latex", ".md": "to_markdown", ".html": "to_html"}


def require_separate_files(arguments: argparse.Namespace) -> None:
    taken = {
        Path(x).expanduser().resolve(): "the data"
        for x in (*arguments.files, arguments.margins)
        if x
    }
    for flag in ("--save", "--save-weights", "--save-table"):
        if path := vars(arguments)[flag[2:].replace("-", "_")]:
            if (resolved := Path(path).expanduser().resolve()) in taken:
                raise DataError(f"{flag} would overwrite {taken[resolved]}. Choose another file.")
            taken[resolved] = f"the file of {flag}"


def save_fit(path: str, fit: Any, posteriors: Sequence[Any]) -> None:
    fit.save(path)
    for idata in posteriors:
        with replacing(Path(path).with_suffix(".posterior.nc")) as scratch:
            idata.to_netcdf(str(scratch), engine="h5netcdf")


def save_table(path: str, results: Sequence[Any]) -> None:
    text = getattr(pr.table(*results), TABLE_FORMATS[Path(path).suffix.lower()])()
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8")


def names_of_weights(frames: Sequence[Any]) -> Any:
    from pymc_raking.files.frames import fold
    from pymc_raking.results.weights import ExportedNames

    return ExportedNames("raked_weight").avoiding({fold(x) for frame in frames for x in frame})


def save_weights(path: str, weights: Any, frames: Sequence[Any], imputation: str | None) -> None:
    """Write `weights`, which have a row for each stayer and imputation, and any replicates."""
    import pandas as pd

    from pymc_raking.files.read_write import write_table

    weights = names_of_weights(frames).given_to(weights)
    if imputation:
        weights.index = weights.index.set_names(imputation, level=0)
    levels = [weights.index.get_level_values(k) for k in range(weights.index.nlevels)]
    keys = [_as_in_the_file(pd.Series(level), frames) for level in levels]
    write_table(pd.concat([*keys, weights.reset_index(drop=True)], axis=1), path)


def _as_in_the_file(ids: Any, frames: Sequence[Any]) -> Any:
    """Ids under the file's own spelling of their name, and as codes where they have labels."""
    import pandas as pd

    from pymc_raking.files.frames import columns_named, shared_ids
    from pymc_raking.files.labels import as_codes

    for frame in frames:
        if matches := columns_named(frame, ids.name):
            column = frame.iloc[:, matches[0]].dropna()
            in_file, wanted = shared_ids([column, ids])
            written = dict(zip(in_file, as_codes(column), strict=True))
            return pd.Series([written.get(x, x) for x in wanted], name=column.name)
    return ids


_OF_PRECISION = re.compile(r"^(n|s\.?e\.?|sd|moe|n_?eff)$|size|err")


def read_margins(path: str) -> list[Any]:
    """Margins from a file with a row for each figure. One wave and size make one source."""
    import pandas as pd

    from pymc_raking.files.frames import fold, select

    frame = pr.read_table(path)
    crossed = sorted(x[1] for name in frame if (x := re.fullmatch(r"variable(\d+)", fold(name))))
    pairs = [("variable", "level"), *((f"variable{k}", f"level{k}") for k in crossed)]
    optional = ["size", "std_error", *(name for pair in pairs for name in pair)]
    known = ["wave", "value", *optional]
    unknown = [x for x in frame if fold(x) not in known]
    if misspelt := [x for x in unknown if _could_be_meant(fold(x), known)]:
        raise DataError(
            f"{path} has the column {listing(misspelt)}. Margins have wave, variable, level and "
            "value; size or std_error; and variable2 and level2 for a cross-table."
        )
    if unknown:
        warn(f"{path} has the column {listing(unknown)}, which is not used.")
    table = select(frame, ["wave", "variable", "value"], optional, path).dropna(how="all")
    table["wave"] = table["wave"].convert_dtypes()
    samples: dict[Any, dict[str, Any]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for record in table.astype(object).to_dict("records"):
        row = {name: x for name, x in record.items() if pd.notna(x)}
        variables = tuple(row[name] for name, _ in pairs if name in row)
        levels = tuple(row[name] for _, name in pairs if name in row)
        by_column = samples[row.get("wave"), row.get("size"), "std_error" in row]
        for column in ("value", "std_error"):
            by_column[column][variables].append((levels, row.get(column)))
    return [
        pr.Margins(
            wave,
            _figures(by_column["value"]),
            size=size,
            std_errors=_figures(by_column["std_error"]) if has_errors else None,
        )
        for (wave, size, has_errors), by_column in samples.items()
    ]


def _could_be_meant(name: str, known: list[str]) -> bool:
    """Whether a column may be a misspelt one. Ignoring a size would make the figures exact."""
    return bool(get_close_matches(name, known, cutoff=0.75) or _OF_PRECISION.search(name))


def _figures(rows: dict[Any, list[Any]]) -> dict[Any, Any]:
    """The figures as Series, in which a level that is there twice is not lost."""
    import pandas as pd

    return {
        variables: pd.Series(
            [x for _, x in entries], pd.Index([x for x, _ in entries], tupleize_cols=False)
        )
        for variables, entries in rows.items()
    }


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
    """The codes of ``--missing``: ``income=-9,-8`` is for one variable, and others for all."""
    names = {x.partition("=")[0] for x in [*arguments.variables, *arguments.invariant]}
    codes: dict[str | None, list[str]] = {}
    for text in arguments.missing:
        name, _, listed = text.partition("=")
        if listed and name in names:
            codes.setdefault(name, []).extend(listed.split(","))
        else:
            codes.setdefault(None, []).append(text)
    return codes


def _wide_variables(given: list[str]) -> Any:
    """Wide variables, where ``y=before,after`` names columns and ``x=before,`` was asked once."""
    columns = {
        name: listed.split(",") for name, _, listed in (x.partition("=") for x in given) if listed
    }
    if not any(len(by_wave) > 1 for by_wave in columns.values()):
        return given
    if len(columns) < len(given):
        raise DataError("Give the columns of all variables or of none, as in y=y06,y08 x=x06,x08.")
    return {name: [x or None for x in by_wave] for name, by_wave in columns.items()}


def _by_wave(files: Sequence[str], frames: list[Any], waves: Sequence[str] | None) -> Any:
    """The frames in the order that the files' names mean: a shell lists wave10 before wave2."""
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
    """Write the weights, and return what the user must know of them."""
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
        if len((matching := table.filter(regex=columns)).columns):
            parts.append(
                f"{kind}, with 95% intervals\n{matching.to_string(float_format=number, na_rep='')}"
            )
    return "\n\n".join(filter(None, [*parts, written]))
