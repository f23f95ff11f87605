"""Raking problems, and ways of running graphs and scripts."""

import os
import subprocess
import sys
import textwrap

import numpy as np
from pytensor.compile.mode import Mode

HALF = [0.5, 0.5]


def problem(n=4, m=5, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.1, 2, (n, m)), rng.dirichlet(np.ones(n) * 3), rng.dirichlet(np.ones(m) * 3)


PYTHON = Mode(linker="py", optimizer="fast_compile")


def run_script(path, source, **environment):
    path.write_text(textwrap.dedent(source))
    done = subprocess.run(
        [sys.executable, str(path)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout.split()[-1])
