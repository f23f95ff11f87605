"""The `pymc-raking` command. Imports nothing heavy until the arguments are known to be good."""

import argparse
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pymc_raking as pr
from pymc_raking.errors import DataError, RakingError, collecting_warnings

_PANEL_OPTIONS = (
    "unit", "wave", "variables", "invariant", "discrete", "refreshment", "weight", "cluster",
    "stratum", "waves", "lonely_stratum",
)  # fmt: skip
_FILE_OPTIONS = ("labels", "sheet", "encoding", "delimiter", "decimal")
_DENSITIES = ("empirical", "categorical", "gaussian", "chain")
_ESTIMANDS = {
    "mean": ("Mean", ["EXPR"], "mean of an expression, such as 'y_2 - y_1'"),
    "covariance": ("Covariance", ["A", "B"], "covariance of two expressions"),
    "transition": ("Transition", ["VAR"], "transition probabilities of a discrete variable"),
    "regression": ("Regression", ["FORMULA"], "linear regression, such as 'y_2 ~ x_2 + age'"),
    "random-effects": ("RandomEffects", ["FORMULA"], "random-effects model, such as 'y ~ x + age'"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


class _AddEstimand(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.targets = [*namespace.targets, (self.const, values)]


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pymc-raking", description=pr.__doc__)
    parser.add_argument("--version", action="version", version=pr.__version__)
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="estimate from a file with one row per unit and wave",
        usage="%(prog)s FILE --unit ID --wave WAVE --variables NAME... ESTIMAND... [options]",
        epilog="example: pymc-raking fit gss.csv --unit id --wave year --variables happy "
        "--transition happy",
        allow_abbrev=False,
    )
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}

    add = fit.add_argument_group("panel").add_argument
    add("--unit", required=True, metavar="COLUMN", help="respondent's id, or several as A,B")
    add("--wave", required=True, metavar="COLUMN", help="wave of the interview")
    add("--variables", required=True, help="time-varying variables", **several)
    add("--invariant", help="time-invariant variables", **several)
    add("--discrete", help="numeric variables to treat as levels", **several)
    add("--refreshment", metavar="COLUMN", help="marks the refreshment sample")
    add("--waves", nargs=2, metavar=("EARLIER", "LATER"), help="order of the wave labels")
    codes: dict[str, Any] = several | {"metavar": "VALUE"}
    add("--missing", help="values or labels of the variables that mean 'missing'", **codes)

    add = fit.add_argument_group("survey design").add_argument
    add("--weight", metavar="COLUMN", help="base sampling weight")
    add("--cluster", metavar="COLUMN", help="primary sampling unit")
    add("--stratum", metavar="COLUMN", help="sampling stratum")
    add(
        "--lonely-stratum",
        choices=["error", "center", "certainty"],
        default="error",
        help="for a stratum with one cluster",
    )

    add = fit.add_argument_group("estimands, each as often as you like").add_argument
    for flag, (name, arguments, text) in _ESTIMANDS.items():
        add(
            f"--{flag}",
            action=_AddEstimand,
            const=name,
            dest="targets",
            default=[],
            nargs=len(arguments),
            metavar=tuple(arguments),
            help=text,
        )

    add = fit.add_argument_group("model and output").add_argument
    add("--assumption", choices=["an", "mar", "hw", "mcar"], default="an", help="default: an")
    add(
        "--density",
        type=str.lower,
        choices=_DENSITIES,
        help="default: by the column types, or empirical where that fails",
    )
    add("--log", help="variables to model on the log scale", **several)
    add("--posterior", action="store_true", help="also draw the posterior")
    add("--seed", type=int, help="random seed of the posterior")
    add("--json", action="store_true", help="print JSON in place of a table")
    add(
        "--save",
        metavar="FILE.nc",
        help="write the fit there, and any posterior to FILE.posterior.nc",
    )

    add = fit.add_argument_group("file, where it is ambiguous").add_argument
    add(
        "--no-labels",
        dest="labels",
        action="store_false",
        help="keep codes in place of value labels",
    )
    for name in _FILE_OPTIONS[1:]:
        add(f"--{name}")
    return parser


def _run(arguments: argparse.Namespace, warnings: list[str]) -> str:
    given = vars(arguments)
    data = pr.read_table(arguments.file, **{name: given[name] for name in _FILE_OPTIONS})
    if arguments.save and Path(arguments.save).resolve() == Path(arguments.file).resolve():
        raise DataError("--save would overwrite the data. Choose another file.")

    options = {name: given[name] for name in _PANEL_OPTIONS}
    for name in ("unit", "cluster", "stratum"):
        if options[name] and options[name].casefold() not in (str(x).casefold() for x in data):
            options[name] = options[name].split(",")
    panel = pr.Panel.from_long(data, missing=arguments.missing, **options)
    density = getattr(pr, arguments.density.capitalize())() if arguments.density else None
    if arguments.log:
        density = pr.Chain(log=arguments.log)
    model = pr.AttritionModel(panel, density=density, assumption=arguments.assumption)
    target = [getattr(pr, name)(*values) for name, values in arguments.targets]
    results = [fit := model.fit(target)]
    if arguments.posterior:
        results.append(
            model.sample(target, random_seed=arguments.seed, progressbar=sys.stderr.isatty())
        )
    if arguments.save:
        from pymc_raking._files import replacing

        fit.save(arguments.save)
        for idata in results[1:]:
            with replacing(Path(arguments.save).with_suffix(".posterior.nc")) as scratch:
                idata.to_netcdf(str(scratch), engine="h5netcdf")  # type: ignore[attr-defined]
    table = pr.compare(*results)
    if arguments.json:
        rows = table.reset_index().astype(object)
        report = {
            "assumption": arguments.assumption,
            "density": fit.attrs["density"],
            "density_choice": fit.attrs["density_choice"],
            "counts": panel.counts.to_dict(),
            "prob": table.attrs["prob"],
            "parameters": rows.where(rows.notna(), None).to_dict("records"),
            "warnings": list(dict.fromkeys(warnings)),
        }
        return json.dumps(report, indent=2)
    from pymc_raking._display import number

    posterior = table.iloc[:, 4:].to_string(float_format=number, na_rep="")
    return (
        f"{fit}\n\nPosterior, with 95% intervals\n{posterior}" if arguments.posterior else str(fit)
    )


def _one_line(message: str) -> str:
    """A library message, with options spelled as flags."""
    message = message.replace("read_table(labels=False)", "--no-labels")
    message = re.sub(r"(density=)?Chain\(log=\[(.*?)\]\)", r"--log \2", message)
    message = re.sub(r"density=(\w+)\(\)", lambda x: f"--density {x[1].lower()}", message)
    message = re.sub(r"missing=\{.*?: (\[.*?\])\}", r"missing=\1", message)

    def flag(match: re.Match[str]) -> str:
        values = re.sub(r"[\[\]()]|,(?= )", "", match[2] or "")
        return f"--{match[1].replace('_', '-')} {values}".strip()

    names = "|".join([*_PANEL_OPTIONS, *_FILE_OPTIONS, "missing", "assumption", "log"])
    return " ".join(
        re.sub(rf"(?<![\w'])({names})=(\[.*?\]|\(.*?\)|'.*?')?", flag, message).splitlines()
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if not arguments.targets:
        parser.error(f"say what to estimate, with one of --{', --'.join(_ESTIMANDS)}")
    if arguments.log and arguments.density not in (None, "chain"):
        parser.error("--log belongs to --density chain")
    if arguments.seed is not None and arguments.seed < 0:
        parser.error("--seed must not be negative")
    try:
        with collecting_warnings() as warnings:
            output = _run(arguments, warnings)
    except RakingError as error:
        print(f"error: {_one_line(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(warnings):
        print(f"warning: {_one_line(message)}", file=sys.stderr)
    print(
        output.encode(sys.stdout.encoding or "utf-8", "backslashreplace").decode(
            sys.stdout.encoding or "utf-8"
        )
    )
    return 0
