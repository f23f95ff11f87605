"""`make bench` regenerates the figures of docs/performance.md."""

from tests.benchmarks import (
    any_analysis,
    calibration,
    compilation,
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
        calibration.calibration,
        any_analysis.any_analysis,
        solvers.raking,
        solvers.gradient,
        posterior.posterior,
        scale.startup,
        compilation.compilation,
        scale.memory,
        scale.respondents,
        scale.controls,
        waves.ten_waves,
    ]
    regenerate("performance.md", [*sections, solvers.bandwidth])
