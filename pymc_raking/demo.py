"""`python -m pymc_raking.demo [GSS_EXTRACT]`: stayers only, plug-in and posterior side by side."""

import argparse
import sys
import warnings
from textwrap import fill
from typing import Any

import pandas as pd

import pymc_raking as pr
from pymc_raking.common.display import number

_GSS_NOTE = """\
Data: General Social Survey (NORC at the University of Chicago), from Kieran Healy's gssr.
Dropouts include about 60 people who died or left the household population, whom the refreshment
sample cannot represent."""


def _report(title: str, panel: pr.Panel, target: Any, truth: Any = None) -> None:
    model = pr.AttritionModel(panel)
    posterior = model.sample(target, random_seed=1, progressbar=False)
    fit = model.fit(target)
    both = pr.compare(fit, posterior)
    columns = {} if truth is None else {"truth": truth}
    columns |= {
        "stayers only": pr.AttritionModel(panel, assumption="mcar").fit(target).params,
        "plug-in": both["estimate"],
        "std error": both["std_error"],
        "posterior mean": both["posterior_mean"],
        "posterior sd": both["posterior_sd"],
    }
    counts = ", ".join(f"{count} {group}" for group, count in panel.counts.items())
    table = pd.DataFrame(columns).rename_axis(None).to_string(float_format=number)
    density = fit.attrs["density_choice"] or f"Density: {fit.attrs['density']}."
    print(f"{title}: {counts}\n{table}\n{fill(density, 100)}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "gss", nargs="?", help="path to gss_2006_2008.csv; by default, a simulation"
    )
    path = parser.parse_args().gss
    if path is None:
        panel = pr.simulate.continuous().draw(5000, random_seed=1)
        target = [pr.Covariance("y_1", "y_2"), pr.Covariance("y_2", "y_2"), pr.Mean("y_2 - y_1")]
        _report("Simulated panel", panel, target, [0.4, 1.0, 0.0])
        print("People with extreme answers drop out more often, so the stayers vary too little.")
        return
    data = pr.read_table(path)
    targets = {
        "happy": pr.Transition("happy"),
        "wordsum": [pr.Mean("wordsum_2 - wordsum_1"), pr.Covariance("wordsum_1", "wordsum_2")],
    }
    questions = [(name, name, target) for name, target in targets.items()]
    # Scores from 0 to 10 are often tied, which no normal density can know.
    rose_and_fell = [pr.Mean(f"wordsum_2 {sign} wordsum_1") for sign in "><"]
    questions.append(("whose score rose, and whose fell", "wordsum", rose_and_fell))
    for title, name, asked in questions:
        with warnings.catch_warnings():  # a random half was not given the vocabulary test
            warnings.filterwarnings("ignore", "Many who were interviewed skipped")
            panel = pr.Panel.from_long(
                data, unit="id", wave="year", variables=name, weight="weight", cluster="psu"
            )
        _report(f"GSS 2006 to 2008, {title}", panel, asked)
    print(_GSS_NOTE)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    try:
        main()
    except pr.RakingError as error:
        sys.exit(f"error: {error}")
