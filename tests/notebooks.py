"""Run the notebooks. `make notebooks` saves their outputs and the README's pictures.

The tests run them at reduced size.
"""

import os
import re
import sys

from tests.pages import ROOT

PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda x: int(x.name.split("_")[0]))
REDUCED = {"DRAWS": 200, "DENSITY_DRAWS": 200, "REPLICATIONS": 20}


def execute(path, sizes=None):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for name, size in (sizes or {}).items():
            cell.source = re.sub(rf"(?m)^{name} = \d+", f"{name} = {size}", cell.source)
    # With another back end, the cells would have no pictures.
    environment = {name: x for name, x in os.environ.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=900, record_timing=False)
    return client.execute(env=environment)


def save(path):
    import nbformat

    notebook = execute(path)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # a warning's file name belongs to one machine
            for output in (x for x in cell.outputs if x.get("name") == "stderr"):
                output.text = re.sub(r"(?m)^/\S+:\d+: ", "", output.text)
            # A finished spinner leaves an empty line.
            cell.outputs = [x for x in cell.outputs if x.get("data") != {"text/plain": ""}]
    nbformat.write(notebook, path)


def save_readme_pictures():
    sources = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())
    figures = [_figure_of(source) for source in sources if "figure = " in source]
    figures[0].axes[0].set_title("Change in the share who were very happy, 2006 to 2010", size=10)
    figures[0].axes[0].axvline(0, color="grey", linewidth=1)
    for figure, name in zip(figures, ("happiness", "compare"), strict=True):
        figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=110)


def _figure_of(source):
    exec(source, found := {})
    return found["figure"]


if __name__ == "__main__":
    if not sys.argv[1:]:
        save_readme_pictures()
    for own in PATHS:
        if not sys.argv[1:] or own.name.split("_")[0] in sys.argv[1:]:
            save(own)
