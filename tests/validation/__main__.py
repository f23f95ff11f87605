"""`make validate` regenerates the figures of docs/validation.md, through the public API alone."""

import warnings

import matplotlib

import pymc_raking as pr
from tests.pages import regenerate
from tests.validation import (
    any_analysis,
    as_they_come,
    assumptions,
    calibration,
    contrasts,
    defaults,
    grids,
    imputations,
    one_answer,
    own_models,
    planning,
    point_masses,
    pooling,
    priors,
    small_samples,
    staying,
    studies,
    subgroups,
    waves,
)

if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", pr.RakingWarning)  # the tables count them
    sections = [*defaults.SECTIONS, *studies.SECTIONS, calibration.calibration, grids.dimensions]
    sections += [point_masses.point_masses, subgroups.few_clusters, one_answer.one_answer]
    sections += [*waves.SECTIONS, imputations.wald_size, *assumptions.SECTIONS]
    sections += [any_analysis.routes, any_analysis.in_r_survey, as_they_come.as_they_come]
    sections += [small_samples.small_samples, pooling.pooling, contrasts.contrasts]
    sections += [own_models.group_effects, own_models.person_effects, own_models.lme4]
    sections += [staying.staying, priors.prior_on_nonignorability, planning.planning]
    regenerate("validation.md", sections)
