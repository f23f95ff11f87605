"""From a data frame to an estimate, beside two libraries that only rake.

Three categorical answers in two waves give six margins. The peers get the wide frame, in which the
waves are matched already. Run as a module, this times one way in a process of its own.
"""

import sys

import numpy as np
import pandas as pd

import pymc_raking as pr
from tests.benchmarks.scale import run
from tests.benchmarks.timing import best_time, duration, peak_memory

LEVELS = {"a": 3, "b": 5, "c": 7}
COLUMNS = [f"{name}_{wave}" for wave in (1, 2) for name in LEVELS]


def wide_frame(size):
    """Six in ten are in the panel, and the rest are fresh. Blanks make the answers floats."""
    rng, columns = np.random.default_rng(0), {"id": np.arange(size)}
    fresh = columns["id"] >= 0.6 * size
    for name, levels in LEVELS.items():
        first, other = rng.integers(1, levels + 1, size=(2, size))
        columns |= {f"{name}_1": first, f"{name}_2": np.where(rng.random(size) < 0.6, first, other)}
    stays = rng.random(size) < np.exp(-0.1 * columns["a_2"] - 0.03 * columns["b_1"])
    for name in COLUMNS:
        columns[name] = np.where(
            ~fresh if name.endswith("1") else fresh | stays, columns[name], np.nan
        )
    return pd.DataFrame(columns).assign(fresh=fresh)


def long_frame(wide):
    waves = [wide.rename(columns={f"{x}_{k}": x for x in LEVELS}).assign(wave=k) for k in (1, 2)]
    return pd.concat(x[["id", "wave", *LEVELS]].dropna().astype(int) for x in waves)


def ours(panel):
    model = pr.AttritionModel(panel, density=pr.Empirical("C(a) + C(b) + C(c)"))
    return model.fit(pr.Mean("a_2 > a_1"), progressbar=False).params.iloc[0]


def from_wide(wide):
    names = list(LEVELS)
    return ours(pr.Panel.from_wide(wide, variables=names, discrete=names, refreshment="fresh"))


def from_long(long):
    names = list(LEVELS)
    return ours(pr.Panel.from_long(long, unit="id", wave="wave", variables=names, discrete=names))


def stayers_and_targets(wide):
    samples = {"1": wide[~wide["fresh"]], "2": wide[wide["fresh"]]}
    shares = {x: samples[x[-1]][x].value_counts(normalize=True) for x in COLUMNS}
    targets = {
        x: {int(level): p for level, p in by_level.items()} for x, by_level in shares.items()
    }
    return samples["1"][COLUMNS].dropna().astype(int), targets


def estimate(stayers, weights):
    return np.average(stayers["a_2"] > stayers["a_1"], weights=weights)


def rimpy(wide):
    from rimpy import rake

    stayers, targets = stayers_and_targets(wide)
    return estimate(stayers, rake(stayers, targets)["weight"])


def leafblower(wide):
    from leafblower import harvest

    stayers, targets = stayers_and_targets(wide)
    targets = {
        x: {str(level): p for level, p in by_level.items()} for x, by_level in targets.items()
    }
    options = {"max_weight": 1e6, "convergence": {"absolute": 1e-8}, "attach_weights": False}
    return estimate(stayers, harvest(stayers, targets, **options)["weights"])


WAYS = {"from_wide": from_wide, "from_long": from_long, "rimpy": rimpy, "leafblower": leafblower}


def from_a_frame():
    rows = []
    for size in (100_000, 1_000_000):
        found = {x: np.array(run("-m", __name__, x, str(size)).split(), float) for x in WAYS}
        assert np.ptp([estimate for _, _, estimate in found.values()]) < 1e-6
        for way, (seconds, peak, _) in found.items():
            rows.append(
                {
                    "people": f"{size:,}",
                    "by": f"`Panel.{way}`, and `fit`" if way.startswith("from") else way,
                    "time": duration(seconds),
                    "times rimpy's": f"{seconds / found['rimpy'][0]:.1f}",
                    "peak memory, MB": f"{peak / 1e6:.0f}",
                }
            )
    return rows


if __name__ == "__main__":
    way, frame = sys.argv[1], wide_frame(int(sys.argv[2]))
    frame = long_frame(frame) if way == "from_long" else frame
    seconds, found = best_time(lambda: WAYS[way](frame), seconds=5)
    print(seconds, peak_memory(), found)
