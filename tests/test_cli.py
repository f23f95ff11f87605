import json
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.cli import main
from tests.helpers import model, survey


@pytest.fixture
def command(tmp_path):
    survey().rename(columns=str.upper).to_csv(
        tmp_path / "data.csv", index=False, sep=";", decimal=","
    )
    return ["fit", str(tmp_path / "data.csv"), "--unit", "id", "--wave", "wave"]


def test_json_and_saved_files_equal_the_library(command, tmp_path, capsys):
    options = (
        "--variables y --invariant g --weight w --cluster psu --stratum stratum --mean y_2 "
        "--regression y_2~y_1"
    )
    assert (
        main(
            [
                *command,
                *options.split(),
                "--posterior",
                "--seed",
                "1",
                "--json",
                "--save",
                str(tmp_path / "out.nc"),
            ]
        )
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    fit = model(survey(), invariant="g", weight="w", cluster="psu", stratum="stratum").fit(
        [pr.Mean("y_2"), pr.Regression("y_2~y_1")]
    )
    saved = pr.compare(pr.load(tmp_path / "out.nc"), pr.load(tmp_path / "out.posterior.nc"))
    assert_allclose([row["estimate"] for row in report["parameters"]], fit.params)
    assert_allclose([row["posterior_sd"] for row in report["parameters"]], saved["posterior_sd"])
    assert_allclose(saved["std_error"], fit.std_errors)


def test_table(command, capsys):
    assert main([*command, "--variables", "c", "--transition", "c"]) == 0
    assert capsys.readouterr().out.strip() == str(model(survey(), "c").fit(pr.Transition("c")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--variables z --mean z_2", "no column 'z'"),
        ("--variables age --mean age_2", "--invariant"),
        ("--variables y --regression y_2~(", "Cannot read the formula"),
        ("--variables y", "say what to estimate"),
        ("--variables y --mean y_2 --asumption an", "unrecognized"),
        ("--variables y --mean y_2 --save no/such/folder.nc", "Cannot write"),
    ],
)
def test_a_mistake_is_one_line(command, capsys, arguments, message):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main([*command, *arguments.split()]))
    out, error = capsys.readouterr()
    assert (stop.value.code != 0, out, error.count("\n")) == (True, "", 1)
    assert message in error


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from pymc_raking.cli import _parser; _parser().format_help(); "
        "print('numpy' in sys.modules)"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "False\n"
    )


def test_density_is_chosen_and_reported(command, capsys):
    def run(*options):
        arguments = ["--variables", "y", "--regression", "y_2 ~ y_1 + I(y_1**2)", "--json"]
        assert main([*command, *arguments, *options]) == 0
        return json.loads(capsys.readouterr().out)

    default, empirical = run(), run("--density", "empirical")
    assert default["parameters"] == empirical["parameters"]
    assert "in place of Gaussian()" in default["density_choice"]
    assert run("--density", "Gaussian")["parameters"][-1]["std_error"] is None
    main(
        [
            *command,
            "--variables",
            "y",
            "--regression",
            "y_2 ~ I(y_1**2) + y_1",
            "--density",
            "chain",
        ]
    )
    assert "Use --density empirical." in capsys.readouterr().err
