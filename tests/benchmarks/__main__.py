"""`make bench` regenerates the figures of docs/performance.md."""

from pymc_raking.raking import batches
from tests.benchmarks import (
    any_analysis,
    calibration,
    compilation,
    default_cost,
    first_answers,
    frames,
    person_effects,
    posterior,
    scale,
    solvers,
    waiting,
    waves,
)
from tests.pages import regenerate

if __name__ == "__main__":
    sections = [
        scale.machine,
        waiting.gss_study,
        waiting.custom,
        waiting.cross_check,
        default_cost.default_cost,
        calibration.calibration,
        any_analysis.any_analysis,
        person_effects.person_effects,
        solvers.raking,
        solvers.gradient,
        posterior.posterior,
        scale.startup,
        first_answers.first_answers,
        first_answers.first_gradients,
        compilation.compilation,
        scale.memory,
        frames.from_a_frame,
        scale.respondents,
        scale.controls,
        waves.ten_waves,
    ]
    batches.PATIENCE = 0  # so that "warm" means compiled kernels, here and in later processes
    regenerate("performance.md", [*sections, solvers.bandwidth])
