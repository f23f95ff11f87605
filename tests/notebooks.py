"""Run the notebooks. `make notebooks` saves their outputs; the tests run them at reduced size."""

import re
import sys

from tests.pages import ROOT

PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))
REDUCED = {"DRAWS": 200, "REPLICATIONS": 20}


def execute(path, sizes=None):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for name, size in (sizes or {}).items():
            cell.source = re.sub(rf"(?m)^{name} = \d+", f"{name} = {size}", cell.source)
    return nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()


def save(path):
    import nbformat

    notebook = execute(path)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # a warning's file name belongs to one machine
            for output in (x for x in cell.outputs if x.get("name") == "stderr"):
                output.text = re.sub(r"(?m)^/\S+:\d+: ", "", output.text)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for own in PATHS:
        if own.name.startswith(tuple(sys.argv[1:]) or ""):
            save(own)
