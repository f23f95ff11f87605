"""Small panels, and independent answers to compare with."""

import numpy as np
import pandas as pd
import pytest

import pymc_raking as pr

#: For tests whose data have many skipped questions, which are about something else.
SKIPPING = pytest.mark.filterwarnings("ignore:Many who were interviewed skipped")
#: For the slow cases of a test, where CI runs one on that stack alone.
ON_PYMC_5 = [pytest.mark.slow, pytest.mark.other_stack]
ON_PYMC_6 = [pytest.mark.slow]
COV = pr.Covariance("y_1", "y_2")
MODEL_OPTIONS = ("density", "assumption", "grid", "link", "interaction")
GAUSSIAN_NAMES = ["y", "x", "z", "v", "u", "t"]


def lose(people, stay, variables, seed=0, fresh_share=0.4):
    """A long frame from a wide population: the last rows are the refreshment sample."""
    people = pd.DataFrame(people).assign(id=lambda frame: np.arange(len(frame)))
    fresh = people["id"] >= (1 - fresh_share) * len(people)
    stays = np.random.default_rng([seed, 99]).random(len(people)) < stay
    fixed = [x for x in people if x[:-2] not in variables]
    waves = [
        people.loc[rows, fixed].assign(
            wave=wave, **{x: people.loc[rows, f"{x}_{wave}"] for x in variables}
        )
        for wave, rows in ((1, ~fresh), (2, fresh | stays))
    ]
    return pd.concat(waves, ignore_index=True)


def survey(n=1500, seed=0, clusters=30):
    """Continuous y, binary d, three-level c, invariant age and g, and a design."""
    rng = np.random.default_rng(seed)
    people = {
        "age": rng.integers(20, 70, n),
        "g": rng.integers(2, size=n),
        "w": rng.uniform(0.5, 2, n),
    }
    people["psu"] = rng.integers(clusters, size=n)
    people["stratum"] = people["psu"] % 3
    trait, habit = rng.normal(size=(2, n))
    for wave in (1, 2):
        d = people[f"d_{wave}"] = (habit + rng.normal(size=n) > 0.2 * wave).astype(int)
        people[f"y_{wave}"] = trait + 0.5 * d + 0.02 * people["age"] + rng.normal(size=n)
        level = np.digitize(0.5 * trait + rng.normal(size=n), [-0.5, 0.6])
        people[f"c_{wave}"] = np.array(["low", "mid", "high"])[level]
    stay = np.exp(
        -0.1 * people["d_1"] - 0.05 * np.clip(4 - people["y_2"], 0, None) - 0.1 * people["d_2"]
    )
    return lose(people, stay, ["y", "d", "c"], seed)


def panel(data, variables="y", **options):
    return pr.Panel.from_long(data, unit="id", wave="wave", variables=variables, **options)


def model(data, variables="y", **options):
    of_model = {x: options.pop(x) for x in MODEL_OPTIONS if x in options}
    return pr.AttritionModel(panel(data, variables, **options), **of_model)


def samples(data):
    """Wave 1, the refreshment sample, and the stayers in wide form."""
    first, second = (data[data["wave"] == wave].set_index("id") for wave in (1, 2))
    varying = [x for x in second if x in ("d", "c", *GAUSSIAN_NAMES)]
    wide = first.rename(columns={x: f"{x}_1" for x in varying})
    wide = wide.join(second[varying].add_suffix("_2"), how="inner")
    return first, second[~second.index.isin(first.index)], wide


def gaussian_data(correlation, n=4000, seed=0):
    rng = np.random.default_rng(seed)
    first, second = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n).T
    people = {"y_1": first, "y_2": 0.3 + 1.2 * second}
    return lose(people, np.exp(-0.1 * np.abs(first) - 0.3 * np.abs(second)), ["y"], seed)


def several_gaussians(size, correlation=0.5, n=5000):
    rng = np.random.default_rng(size)
    within = 0.7 * np.eye(size) + 0.3
    values = rng.multivariate_normal(
        np.zeros(2 * size), np.kron([[1, correlation], [correlation, 1]], within), n
    )
    people = dict(
        zip(
            [f"{x}_{wave}" for wave in (1, 2) for x in GAUSSIAN_NAMES[:size]], values.T, strict=True
        )
    )
    return lose(
        people,
        np.exp(-0.1 * np.abs(people["y_1"]) - 0.3 * np.abs(people["y_2"])),
        GAUSSIAN_NAMES[:size],
    )


def gaussian_covariance(data, names=("y",)):
    """The raked cross-covariance: the Gaussian that keeps the stayers' cross-precision."""
    first, fresh, wide = samples(data)
    both = wide[[f"{x}_{wave}" for wave in (1, 2) for x in names]]
    return raked_cross_covariance(
        *(x.cov(ddof=0) for x in (both, first[list(names)], fresh[list(names)]))
    )


def raked_cross_covariance(stayers, rows, columns):
    """From the covariance matrices of the stayers and of the two margins."""
    from scipy.linalg import sqrtm

    precision, size = np.linalg.inv(stayers), len(rows)
    root1, root2 = (sqrtm(np.asarray(own)) for own in (rows, columns))
    left, q, right = np.linalg.svd(-root1 @ precision[:size, size:] @ root2, full_matrices=False)
    return root1 @ left @ np.diag((np.sqrt(1 + 4 * q**2) - 1) / (2 * q)) @ right @ root2


def from_counts(stayers, dropouts, fresh, labels="abcdefg"):
    """A long frame of one discrete variable with exactly these counts."""
    rows, pairs = [], [(i, j) for (i, j), count in np.ndenumerate(stayers) for _ in range(count)]
    pairs += [(i, None) for i in np.repeat(range(len(dropouts)), dropouts)]
    pairs += [(None, j) for j in np.repeat(range(len(fresh)), fresh)]
    for unit, pair in enumerate(pairs):
        rows += [
            (unit, wave, labels[level]) for wave, level in enumerate(pair, 1) if level is not None
        ]
    return pd.DataFrame(rows, columns=["id", "wave", "y"])


def assert_same_fit(first, second, rtol=1e-7):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=rtol / 100)
    np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=10 * rtol)


def draws_of(idata):
    theta = idata.posterior["theta"].values
    return theta.reshape(-1, theta.shape[-1])


def errors_by_refitting(data, fit, step=1e-4):
    """Standard errors from the change in `fit(data)` as each cluster's weights are moved."""

    def moved(cluster, by):
        return fit(data.assign(w=data["w"] * np.where(data["psu"] == cluster, 1 + by, 1))).params

    slopes = np.array([(moved(x, step) - moved(x, -step)) / 2 / step for x in data["psu"].unique()])
    return np.sqrt((slopes**2).sum(axis=0) * len(slopes) / (len(slopes) - 1))


def assert_as_saved(loaded, fit, rtol=1e-5):
    """An older file has today's plain variance, and keeps its intervals on the design's t."""
    from scipy.stats import t

    columns = ["estimate", "std_error", "statistic"]
    pd.testing.assert_frame_equal(*(x.summary().table[columns] for x in (loaded, fit)), rtol=rtol)
    assert (loaded.degrees_of_freedom >= fit.degrees_of_freedom * (1 - rtol)).all()
    half = t.ppf(0.975, loaded.degrees_of_freedom) * loaded.std_errors
    np.testing.assert_allclose(loaded.conf_int().T, [loaded.params - half, loaded.params + half])
