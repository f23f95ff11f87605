"""What a user would write for the GSS's happiness without this package."""

import numpy as np
import pymc as pm


def selection_model(data):
    """Transitions, and a logit for staying that is additive in the two waves; on counts."""
    wide = data.pivot(index=["sample", "id"], columns="year", values="happy")
    panel, fresh = wide.loc["panel"].dropna(subset=2006), wide.loc["refreshment", 2008]
    stayers = panel.value_counts().unstack().sort_index().sort_index(axis=1).to_numpy()
    dropouts = panel.loc[panel[2008].isna(), 2006].value_counts().sort_index().to_numpy()
    with pm.Model() as model:
        joint = pm.Dirichlet("first", np.ones(3))[:, None] * pm.Dirichlet("theta", np.ones((3, 3)))
        staying = pm.math.sigmoid(
            pm.Normal("k1", 0, 2, shape=3)[:, None] + pm.ZeroSumNormal("k2", 2, shape=3)
        )
        cells = pm.math.concatenate(
            [(joint * staying).ravel(), (joint * (1 - staying)).sum(axis=1)]
        )
        pm.Multinomial("panel", len(panel), cells, observed=np.r_[stayers.ravel(), dropouts])
        pm.Multinomial(
            "fresh",
            fresh.count(),
            joint.sum(axis=0),
            observed=fresh.value_counts().sort_index().to_numpy(),
        )
    return model
