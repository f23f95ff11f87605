"""Everything that the documentation shows must run."""

import doctest
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pkgutil import resolve_name

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_raking as pr
from pymc_raking.cli import main
from tests import notebooks
from tests.pages import ROOT, blocks

PUBLIC = {
    name: getattr(module, name)
    for module in (pr, pr.datasets, pr.simulate)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
API = (ROOT / "docs" / "api.md").read_text()
#: With the classes that methods return.
DOCUMENTED = {x.rpartition(".")[2]: resolve_name(x) for x in re.findall(r":: (\S[\w.]+)", API)}
PAGES = [path for path in sorted((ROOT / "docs").glob("*.md")) if "```python" in path.read_text()]


def run_readme_example(example, folder, request, prelude="", **environment):
    source = prelude + blocks(ROOT / "README.md", "python")[example]
    if "load_gss" in source:
        environment["PYMC_RAKING_DATA"] = str(request.getfixturevalue("gss_folder"))
    options = {"env": os.environ | {"MPLBACKEND": "Agg"} | environment, "cwd": folder}
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    assert "RakingWarning" not in done.stderr
    assert not re.search(r"pymc_raking/\S+:\d+: \w*Warning", done.stderr)
    assert done.stdout.split() == blocks(ROOT / "README.md", "text")[example].split()


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PUBLIC | DOCUMENTED)
def test_public_names_are_documented_and_their_examples_run(name, request, monkeypatch):
    if name == "load_gss":
        monkeypatch.setenv("PYMC_RAKING_DATA", str(request.getfixturevalue("gss_folder")))
    own, runner = DOCUMENTED[name], doctest.DocTestRunner()
    members = [getattr(own, x) for x in vars(own) if inspect.isclass(own) and x[0] != "_"]
    assert all(x.__doc__ for x in [own, *filter(inspect.isroutine, members)])
    is_error = inspect.isclass(own) and issubclass(own, Exception)
    assert ">>>" in own.__doc__ or is_error or name not in PUBLIC
    inherited = own.__bases__ if name == "Fit" else ()
    for part in (own, *inherited):
        for example in doctest.DocTestFinder().find(part, name, globs={"pr": pr, "np": np}):
            assert not runner.run(example).failed


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
@pytest.mark.slow
def test_pages_run(path, request, monkeypatch):
    if "load_gss" in "".join(blocks(path, "python")):
        monkeypatch.setenv("PYMC_RAKING_DATA", str(request.getfixturevalue("gss_folder")))
    namespace = {}
    for block in blocks(path, "python"):
        exec(compile(block, path.name, "exec"), namespace)
    assert namespace["pr"] is pr


@pytest.mark.slow
def test_r_gives_the_same_estimate_and_no_standard_error(tmp_path):
    loading = ["Rscript", "-e", "library(survey); library(MASS)"]
    if not shutil.which("Rscript") or subprocess.run(loading, capture_output=True).returncode:
        pytest.skip("needs R, with the packages survey and MASS")
    page, found = ROOT / "docs" / "from_r_and_stata.md", {}
    exec(blocks(page)[0], found)
    (tmp_path / "example.R").write_text(blocks(page, "r")[0])
    estimate, error = map(float, subprocess.check_output(["Rscript", "example.R"]).split())
    assert estimate == pytest.approx(found["fit"].params.iloc[0], abs=1e-4)
    assert error < 1e-4 * found["fit"].std_errors.iloc[0]


def test_the_command_that_its_page_shows(gss_folder, monkeypatch, capsys):
    (command,) = blocks(ROOT / "docs" / "command.md", "sh")
    monkeypatch.chdir(gss_folder)
    assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    assert "Very Happy" in capsys.readouterr().out


@pytest.mark.parametrize("example", [0, 1, pytest.param(2, marks=pytest.mark.slow)])
def test_readme_prints_what_it_shows(example, tmp_path, request):
    run_readme_example(example, tmp_path, request)


@pytest.mark.slow
def test_readme_runs_when_installed_outside_the_checkout(tmp_path, request):
    """The wheel is built from what git has, if there is a repository."""
    pip = [sys.executable, "-m", "pip", "--quiet"]
    origin = f"git+{ROOT.as_uri()}" if (ROOT / ".git").exists() else ROOT
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, origin], check=True)
    (source,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", "--no-deps", "--target", site, source], check=True)
    prelude = f"import pymc_raking; assert pymc_raking.__file__.startswith({str(site)!r})\n"
    for example in (2, 1, 0):  # the first needs the GSS, and may skip
        run_readme_example(example, tmp_path, request, prelude, PYTHONPATH=str(site))


@pytest.mark.slow
@pytest.mark.parametrize("path", notebooks.PATHS, ids=lambda path: path.name)
def test_notebooks_run(path, request, monkeypatch):
    if "load_gss" in path.read_text():
        monkeypatch.setenv("PYMC_RAKING_DATA", str(request.getfixturevalue("gss_folder")))
    cells = notebooks.execute(path, notebooks.REDUCED).cells
    assert any("image/png" in x.get("data", {}) for cell in cells for x in cell.get("outputs", []))


def test_demo(capsys, monkeypatch):
    from pymc_raking import demo

    monkeypatch.setattr(sys, "argv", ["demo"])
    demo.main()
    row = capsys.readouterr().out.split("cov(y_1, y_2)")[1].split()[:6]
    truth, stayers, estimate, error, mean, _ = map(float, row)
    assert abs(estimate - truth) < 2 * error < abs(stayers - truth)
    assert abs(mean - estimate) < 0.2 * error


def test_demo_on_the_gss(capsys, monkeypatch, gss_folder):
    from pymc_raking import demo

    monkeypatch.setattr(sys, "argv", ["demo", str(gss_folder / "gss_2006_2008.csv")])
    demo.main()
    assert re.search(
        r"(?s)0\.4713.*2\.385.*score rose.*Empirical\(\) answers.*NORC", capsys.readouterr().out
    )
