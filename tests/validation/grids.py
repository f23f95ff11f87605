"""How far the default grid holds, against the Gaussian closed form."""

import pymc_raking as pr
from tests.helpers import COV, GAUSSIAN_NAMES, gaussian_covariance, model, several_gaussians


def dimensions():
    rows = []
    for size, correlation in [
        (1, 0.5),
        (1, 0.99),
        (2, 0.5),
        (2, 0.9),
        (3, 0.5),
        (3, 0.7),
        (3, 0.9),
        (4, 0.5),
        (4, 0.7),
        (6, 0.5),
    ]:
        data, names = several_gaussians(size, correlation), GAUSSIAN_NAMES[:size]
        row = {"variables a wave": size, "correlation": correlation}
        try:
            fit = model(data, names, density=pr.Gaussian()).fit(COV)
        except pr.RakingError as error:
            rows.append(
                row
                | {
                    "grid": type(error).__name__,
                    "true error": "",
                    "reported error": "",
                    "warns": "",
                }
            )
            continue
        checks = fit.diagnostics().checks.loc[["grid error", "mass off the grid"]]
        error = (
            abs(fit.params.iloc[0] - gaussian_covariance(data, names)[0, 0])
            / fit.std_errors.iloc[0]
        )
        rows.append(
            row
            | {
                "grid": fit.attrs["grid"],
                "true error": f"{error:.1g}",
                "reported error": f"{fit.attrs['grid_error']:.1g}",
                "warns": "no" if checks["ok"].all() else "yes",
            }
        )
    return rows
