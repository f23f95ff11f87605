"""Every pair of options that cannot go together. The code, a test and docs/limits.md read this.

An option is named as a user writes it, and a fact about the data in words.
"""

from typing import Any, NamedTuple, NoReturn

from pymc_raking.errors import DataError

EMPIRICAL = "density=Empirical()"
NAMED_FAMILY = "a named family or a grid"
SURVEY_DESIGN = "a survey design"
NO_REFRESHMENT = "no refreshment sample or margins"
UNREFRESHED_WAVE = "a wave without either"
_POINTWISE = ("log_likelihood=", "posterior_predictive=")


class Refusal(NamedTuple):
    """Any of `first` with any of `second`. The message may name the one that was met."""

    first: tuple[str, ...]
    second: tuple[str, ...]
    message: str


REFUSALS = (
    Refusal(
        ("cohort=",),
        ("refreshment=",),
        "cohort= and refreshment= both say who is new. Keep cohort= alone.",
    ),
    Refusal(
        ("replicates=",),
        ("cluster=", "stratum=", "fpc="),
        "Replicate weights already stand for the whole design. Drop cluster=, stratum= and fpc=, "
        "or drop replicates=.",
    ),
    Refusal(
        ("assumption='an'", "assumption='hw'", "test_ignorability"),
        (NO_REFRESHMENT,),
        "There is no refreshment sample, and {first} needs one or else a later wave's published "
        "figures, in margins=. If the sample's units have empty wave-1 rows, mark them with "
        "refreshment=. Otherwise use assumption='mar' or 'mcar'; "
        "model.precision can then plan one.",
    ),
    Refusal(
        ("assumption='hw'", "null='hw'", "a test of these waves"),
        (UNREFRESHED_WAVE,),
        "There is no refreshment sample in wave {unrefreshed}, which {first} needs in every wave. "
        "Give its margins=, select waves that have one with waves=, or use 'an' or 'mar'.",
    ),
    Refusal(
        ("link='logit'",),
        ("assumption='hw'", "assumption='mcar'"),
        "link='logit' needs the dropouts of wave 1, which {second} does not use. Drop link=, or "
        "use 'an' or 'mar'.",
    ),
    Refusal(
        ("interaction=", "sensitivity"),
        ("assumption='mcar'",),
        "assumption='mcar' has no interaction. Use 'an', 'mar' or 'hw'.",
    ),
    Refusal(
        (EMPIRICAL,),
        ("a family for another sample",),
        "Empirical serves all three samples at once. Pass density=Empirical(...).",
    ),
    Refusal(
        (EMPIRICAL,),
        ("grid=",),
        "Empirical works on the respondents, and has no grid. Drop grid=.",
    ),
    Refusal(
        (EMPIRICAL,),
        _POINTWISE,
        "Empirical has no density for a respondent, so it has no log-likelihood or predictive "
        "draws. Drop that option, or use a family such as Chain().",
    ),
    Refusal(
        (EMPIRICAL,),
        ("density_model(name)",),
        "Empirical has one model for all samples, since they share people and clusters. Call "
        "density_model() without an argument.",
    ),
    Refusal(
        ("density_model(name)",),
        ("a sample that the assumption does not use",),
        "density={label!r} is not known under assumption={assumption!r}. Use one of {used}.",
    ),
    Refusal(
        ("a family for one kind of variable",),
        ("a variable of the other kind",),
        "{family} cannot model {variables}, which is {kind}. Use Chain() for mixed variables, or "
        "change discrete= in the Panel.",
    ),
    Refusal(
        (*_POINTWISE, "to_pymc", "density_model"),
        ("imputation=",),
        "{first} is about one set of data, and the panel has {imputations} imputations. Build a "
        "Panel from the rows of one, without imputation=.",
    ),
    Refusal(
        ("variance='information'",),
        (SURVEY_DESIGN, "method='weights'"),
        "variance='information' ignores weights, clusters, strata and the noise of "
        "method='weights'. Use variance='sandwich'.",
    ),
    Refusal(
        ("sampler='exact'",),
        ("a prior that is not conjugate",),
        "The prior of {factor} is not conjugate. Use sampler='auto'.",
    ),
    Refusal(
        ("an option of sample",),
        ("method='plug-in'",),
        "{options} is an option of method='posterior'.",
    ),
    Refusal(
        ("bounds",),
        ("a target beyond wave 2",),
        "Bounds are for two waves, and the target names a later one. Build a Panel of just two "
        "with waves=, or use model.sensitivity.",
    ),
    Refusal(
        ("bounds",),
        ("an estimand without bounds",),
        "Bounds are for a Correlation, a Mean, a Transition or a Covariance, not {estimand}. For "
        "how that depends on the assumption, use model.sensitivity.",
    ),
    Refusal(
        ("Statistic", "Likelihood", "model.weights"),
        (NAMED_FAMILY,),
        "{first} needs weights that are raked on the respondents, and a family's are only as good "
        "as its tails. Leave out density= and grid=, or use density=Empirical().",
    ),
    Refusal(
        ("density=Ordinal()",),
        ("bootstrap", "method='weights'"),
        "Ordinal pools its table, and {second} would miss the doubt that this adds. Use "
        "model.sample, or the plain model.fit.",
    ),
    Refusal(
        ("size=",),
        ("std_errors=",),
        "size= and std_errors= both give the sampling error. Keep one, or give each figure in a "
        "Margins of its own.",
    ),
    Refusal(
        (NAMED_FAMILY,),
        (
            "margins under assumption='hw'",
            "margins of what the refreshment sample lacks",
            "margins in to_pymc",
        ),
        "A family cannot be raked to {second}. Use density=Empirical().",
    ),
    Refusal(
        (NAMED_FAMILY,),
        ("an interaction in a carried variable",),
        "The interaction {expression!r} uses a variable that a refreshment sample lacks, and a "
        "family models that after the raking. Use density=Empirical().",
    ),
    Refusal(
        ("Statistic", "Likelihood"),
        ("to_pymc",),
        "A {first} is your own code, which cannot go into that model's graph. Use model.sample.",
    ),
    Refusal(
        ("Staying",),
        ("to_pymc",),
        "Staying cannot go into that model's graph. For a prior on its coefficients, give priors= "
        "to model.sample.",
    ),
    Refusal(
        ("Staying",),
        ("a family's draws for another target",),
        "These draws are of a family's densities, with no model of who stays. Give Staying to "
        "model.sample, in a list with any other estimands.",
    ),
    Refusal(
        (NAMED_FAMILY,),
        ("Staying under 'hw' or 'mcar'",),
        "A family finds the probability of staying from wave 1, which this assumption does not "
        "use. Use density=Empirical().",
    ),
    Refusal(
        ("Likelihood",),
        ("push", "method='posterior'", "a posterior of several estimands"),
        "A Likelihood has a posterior of its own, which does not go with {second}. Give it alone "
        "to model.sample, or use the plug-in.",
    ),
    Refusal(
        ("gradient='implicit'",),
        ("iterations=",),
        "gradient='implicit' holds at convergence only. Drop it or iterations=.",
    ),
)


def as_written(**options: Any) -> list[str]:
    """The table's names for the options that were given: with and without any chosen value."""
    used = {name: x for name, x in options.items() if x is not None and x is not False}
    choices = [f"{name}={x!r}" for name, x in used.items() if isinstance(x, str)]
    return [*(f"{name}=" for name in used), *choices]


def require_compatible(*in_use: str, **details: Any) -> None:
    """Raise the first refusal of any two of these. The `details` complete its message."""
    for refusal in REFUSALS:
        first, second = ([x for x in side if x in in_use] for side in refusal[:2])
        if first and second:
            raise DataError(refusal.message.format(first=first[0], second=second[0], **details))


def refuse(first: str, second: str, **details: Any) -> NoReturn:
    """Raise the refusal of a pair that is known to be in use."""
    require_compatible(first, second, **details)
    raise AssertionError(f"The table does not refuse {first} with {second}.")
