import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.cli import main
from tests.helpers import model, survey
from tests.many_waves import impute, likert_people, long_panel, skip_items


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
        ("--variables y --mean y_2 --save-weights w", "ends in .csv, .dta, .sav"),
        ("--variables y --mean y_2 --marginal-effects", "belongs to --regression"),
        ("--variables y --quantile y_2 half", "between 0 and 1"),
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


def estimates(capsys, files, options):
    assert main(["fit", *map(str, files), "--unit", "id", "--json", *options.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    return report, [[row["estimate"], row["std_error"]] for row in report["parameters"]]


def test_many_waves_in_each_layout(tmp_path, capsys):
    data = long_panel(n=800, fresh=400).assign(y=lambda x: 1 * (x["y"] > 0), left=None)
    data.loc[(data.groupby("id")["wave"].transform("max") == 1) & (data["x"] > 1), "left"] = 2
    data.to_csv(tmp_path / "long.csv", index=False)
    files = [tmp_path / f"{wave}.csv" for wave in (1, 2, 3)]
    for file, (_, rows) in zip(files, data.groupby("wave"), strict=True):
        rows.drop(columns="wave").to_csv(file, index=False)
    wide = data.pivot(index=["id", "cohort", "left"], columns="wave", values="y")
    wide.add_prefix("w").add_suffix("_y").to_csv(tmp_path / "wide.csv")
    fit = model(data, ineligible="left").fit(
        [pr.Transition("y", waves=(1, 3)), pr.FixedEffects("y ~ 1")]
    )
    options = "--variables y --cohort cohort --ineligible left"
    options += " --transition-between y 1 3 --fixed-effects y~1"
    for own, layout in (
        ([tmp_path / "long.csv"], "--wave wave --waves 1 2 3 --bootstrap 5"),
        ([tmp_path / "wide.csv"], "--wide"),
        (files, "--posterior"),
    ):
        report, found = estimates(capsys, own, f"{options} {layout}")
        assert_allclose(found, fit.summary().table.iloc[:, :2])
        assert (report["steps"], report["counts"]["ineligible"]) == (
            "an, an",
            fit.attrs["ineligible"],
        )
    report, _ = estimates(
        capsys, [], f"--wave wave --variables y --mean y_2 --waves 2 3 {tmp_path}/long.csv"
    )
    assert report["waves"] == 2


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--item-nonresponse weight --fpc 0.01", {"item_nonresponse": "weight", "fpc": 0.01}),
        (
            "--imputation copy --replicates ^rep --replicate-type other --scale 0.9 --mse",
            {
                "imputation": "copy",
                "replicates": pr.Replicates("^rep", type="other", scale=0.9, mse=True),
            },
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.other_stack
def test_skipped_questions_and_shipped_designs(tmp_path, capsys, flags, options):
    data = skip_items(long_panel(2, 800, 400))
    data = data.assign(**{f"rep{k}": data["w"] * (data["psu"] % 25 != k) for k in range(25)})
    data = impute(data, 3) if "imputation" in options else data
    data.to_csv(tmp_path / "data.csv", index=False)
    flags += " --wave wave --variables y --invariant x --weight w --mean y_2-y_1"
    fit = model(data, invariant="x", weight="w", **options).fit(pr.Mean("y_2-y_1"))
    assert_allclose(
        estimates(capsys, [tmp_path / "data.csv"], flags)[1], fit.summary().table.iloc[:, :2]
    )


def test_a_link_and_an_interaction(tmp_path, capsys):
    data = long_panel(2, 2000, 2000, people=likert_people)
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = "--wave wave --variables y --discrete y --mean y_2>y_1 --link logit"
    found = estimates(capsys, [tmp_path / "data.csv"], f"{flags} --interaction y_2!=y_1 -0.5")[1]
    own = model(data, discrete="y", link="logit", interaction={"y_2!=y_1": -0.5})
    assert_allclose(found, own.fit(pr.Mean("y_2>y_1")).summary().table.iloc[:, :2])


@pytest.mark.parametrize(
    ("flags", "target"),
    [
        (
            "--quantile y_2 0.5 --correlation y_1 y_2 --transition d --by g",
            [
                pr.Quantile("y_2", 0.5, by="g"),
                pr.Correlation("y_1", "y_2", by="g"),
                pr.Transition("d", by="g"),
            ],
        ),
        (
            "--logistic d_2~y_1 --random-effects y~d --pooled --fixed-effects y~d --no-time-effect",
            [
                pr.Regression("d_2~y_1", family="logistic"),
                pr.RandomEffects("y~d", pooled=True),
                pr.FixedEffects("y~d", time_effect=False),
            ],
        ),
    ],
)
def test_every_estimand_has_its_flags(command, capsys, flags, target):
    flags += " --wave wave --variables y d --invariant g --density empirical"
    fit = model(survey(), ["y", "d"], invariant="g", density=pr.Empirical()).fit(target)
    assert_allclose(estimates(capsys, command[1:2], flags)[1], fit.summary().table.iloc[:, :2])


def test_a_derived_parameter_reaches_the_table(command, tmp_path, capsys):
    flags = "--wave wave --variables d --mean d_1 --mean d_2 --derive ratio `mean(d_2)`/`mean(d_1)`"
    report, found = estimates(capsys, command[1:2], f"{flags} --save-table {tmp_path}/out.tex")
    assert found[2][0] == pytest.approx(found[1][0] / found[0][0])
    ratio, error = found[2]
    assert report["parameters"][2]["statistic"] == pytest.approx(np.log(ratio) * ratio / error)
    assert re.search(rf"ratio +& +{found[2][0]:.3f}", (tmp_path / "out.tex").read_text())


def weights_file(tmp_path, data, suffix, unit="id", source=".parquet"):
    if source == ".parquet":
        data.to_parquet(tmp_path / f"data{source}")
    flags = f"--wave wave --variables d --mean d_2 --save-weights {tmp_path}/weights{suffix}"
    assert main(["fit", str(tmp_path / f"data{source}"), "--unit", unit, *flags.split()]) == 0
    if suffix == ".sav":
        return pd.read_spss(tmp_path / "weights.sav")
    return (
        pd.read_stata(tmp_path / "weights.dta")
        if suffix == ".dta"
        else pr.read_table(tmp_path / "weights.csv")
    )


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".sav"])
@pytest.mark.parametrize("spell", [float, "{:05d}".format, 'é,"{}'.format, lambda x: 10**15 + x])
def test_weights_merge_by_id_and_give_the_estimate(tmp_path, suffix, spell):
    data = survey(400)
    data = data.assign(ID=data.pop("id").map(spell))
    weights = weights_file(tmp_path, data, suffix)
    merged = data[data["wave"] == 2].merge(weights, on="ID", validate="1:1")
    fresh = data[~data["ID"].isin(data.loc[data["wave"] == 1, "ID"])]
    assert len(merged) == len(weights) == data["ID"].duplicated().sum()
    assert np.average(merged["d"], weights=merged["raked_weight"]) == pytest.approx(
        fresh["d"].mean()
    )


def test_an_id_is_never_a_formula_nor_rounded(tmp_path, capsys):
    data = survey(400)
    written = weights_file(tmp_path, data.assign(id=data["id"].map("=SUM({})".format)), ".csv")
    assert written["id"].str.startswith("'=SUM(").all()
    assert "apostrophe" in capsys.readouterr().err
    long = data.assign(**{"person id": data["id"] + 2**60})
    written = weights_file(tmp_path, long, ".dta", "person id")
    assert written["person_id"].isin(long["person id"].map(str)).all()
    assert re.search("(?s)written as 'person_id'.*written as text", capsys.readouterr().err)


def test_labelled_ids_are_written_as_their_codes(tmp_path):
    data = survey(400).assign(hh=lambda x: x["id"] // 2, person=lambda x: x["id"] % 2 + 1)
    labels = {"person": {1: "head", 2: "partner"}}
    data.to_stata(tmp_path / "data.dta", value_labels=labels, write_index=False)
    weights = weights_file(tmp_path, data, ".dta", "hh,person", ".dta")
    assert len(data[data["wave"] == 1].merge(weights, on=["hh", "person"])) == len(weights)


def test_no_output_overwrites_the_data(command, capsys):
    before = Path(command[1]).read_bytes()
    assert main([*command, "--variables", "d", "--mean", "d_2", "--save-weights", command[1]]) == 1
    assert "would overwrite the data" in capsys.readouterr().err
    assert Path(command[1]).read_bytes() == before


def test_weights_of_imputed_data_merge_by_copy_too(tmp_path, capsys):
    data = impute(skip_items(long_panel(2, 400, 200)), 2)
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = (
        f"--wave wave --variables y --imputation copy --mean y_2 --save-weights {tmp_path}/w.csv"
    )
    report, _ = estimates(capsys, [tmp_path / "data.csv"], flags)
    merged = data.merge(pd.read_csv(tmp_path / "w.csv"), on=["copy", "id"], validate="m:1")
    assert len(merged) == 2 * 2 * report["counts"]["stayers"]


def test_a_wide_files_columns_and_missing_codes_by_variable(tmp_path, capsys):
    data = survey(600)
    wide = data.pivot(index="id", columns="wave", values="y").set_axis(["then", "now"], axis=1)
    wide.assign(new=wide["then"].isna()).fillna(-9).to_csv(tmp_path / "wide.csv")
    flags = "--wide --unit id --refreshment new --variables y=then,now --missing y=-9 --mean y_2"
    assert main(["fit", str(tmp_path / "wide.csv"), *flags.split(), "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["parameters"]
    assert row["estimate"] == pytest.approx(model(data).fit(pr.Mean("y_2")).params.iloc[0])


@pytest.mark.slow
def test_a_reader_that_stops_early_ends_the_command_quietly(command):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [Path(sys.executable).with_name("pymc-raking"), *command, "--variables", "y"]
    done = subprocess.run([*arguments, "--mean", "y_2"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("family", ["probit", "poisson", "ordinal", "multinomial"])
def test_each_family_by_group_as_marginal_effects(command, family, capsys):
    flags = f"--variables d --invariant g --{family} d_2~d_1 --by g --marginal-effects --json"
    assert main([*command, *flags.split()]) == 0
    target = pr.MarginalEffects(pr.Regression("d_2~d_1", family=family, by="g"))
    rows = json.loads(capsys.readouterr().out)["parameters"]
    expected = model(survey(), "d", invariant="g").fit(target).params
    assert {row["parameter"]: row["estimate"] for row in rows} == pytest.approx(dict(expected))
