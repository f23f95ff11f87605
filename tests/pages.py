"""Write measured tables into the marked blocks of a documentation page."""

import os
import re
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def gss_folder():
    return Path(os.environ.get("PYMC_RAKING_DATA", ROOT.parent / "shared" / "data" / "gss"))


def markdown(rows):
    """A table from dictionaries with the same keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def regenerate(page, sections):
    """Run the sections named on the command line, or all, and put each result in its block."""
    by_name = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or by_name:
        start, result = time.perf_counter(), by_name[name]()
        block = result if isinstance(result, str) else markdown(result)
        print(f"{name}, {time.perf_counter() - start:.0f} s\n{block}\n", flush=True)
        path = ROOT / "docs" / page
        before, after = re.split(rf"(?s)<!-- {name} -->.*?<!-- end -->", path.read_text())
        path.write_text(f"{before}<!-- {name} -->\n\n{block}\n\n<!-- end -->{after}")


def blocks(path, language="python"):
    return re.findall(rf"(?s)```{language}\n(.*?)```", path.read_text())


def walk_through(name):
    """The class that docs/extending.md defines."""
    (block,) = (x for x in blocks(ROOT / "docs" / "extending.md") if f"class {name}(" in x)
    exec(block, namespace := {"__name__": "walk_through"})
    return namespace[name]
