"""The numbers at which a result changes its course or a warning starts, each with its reason.

Sizes of chunks, counts of steps and allowances for rounding change neither, and stay with their
code. So do the priors of the families, which are part of their definitions.
"""

# Whether the default's family answers

#: How often the test of a family's shape rejects a true one, at most.
FAMILY_TEST_LEVEL = 0.001
#: How often noise alone may part a family's estimates from Empirical's, if the family may be true.
FALSE_ALARMS = 0.003
#: The same for a rejected family, which gets no benefit of the doubt.
FALSE_ALARMS_IF_REJECTED = 0.05
#: A shift of this many standard errors leaves a 95% interval covering 92%.
SHIFT_THAT_MATTERS = 0.5
#: The default keeps its family only this near to Empirical in every contrast, in standard errors.
#: Noise alone seldom parts a true family by more.
FAR_FROM_EMPIRICAL = 0.75
#: Under this share of Empirical's standard error, the family and not the data has decided.
DECIDED_BY_FAMILY = 0.1
#: Under this share of it, a family claims a precision that only its shape gives.
UNEARNED_PRECISION = 0.85
#: Where two answers' difference is this noisy, in standard errors, a bias could hide in it.
NOISE_THAT_HIDES_BIAS = 0.8
#: A parameter that a family fixes has under this share of the error from observing everyone.
FORCED_ERROR = 1e-3
#: One that exact margins fix has under this share of it, which is the solver's rounding.
FIXED_BY_MARGINS = 1e-6
#: A posterior this much too narrow makes a 95% interval cover 91%, and 93%.
NARROW_POSTERIOR, NARROW_POSTERIOR_IF_REJECTED = 1.15, 1.08
#: One this much too wide covers 98.6%.
WIDE_POSTERIOR = 1.25
#: The ratio of two errors is itself noisy. It may pass the limit by the first of these, or one by
#: the second, over the root of the smallest sample's size.
SPREAD_NOISE, SPREAD_NOISE_IF_SMALL = 2, 6
#: A grid error, in standard errors, that is small enough to see that a family fails.
ROUGH_GRID_ERROR = 0.15
#: With more cells times parameters, a family takes seconds where Empirical does not.
DEFAULT_WORK = 400_000
#: With fewer for each history of the discrete variables, too many histories are empty.
STAYERS_A_HISTORY = 20

# Grids

#: While cells are cheap, they are refined until an estimate moves by this share of its error.
PLUG_IN_AIM = 1e-5
#: The same for a posterior, whose every draw pays for the cells.
POSTERIOR_AIM = 1e-3
#: Grids this small cost milliseconds, so they are refined past the tolerance, to the aim. The
#: default takes no larger.
CHEAP_CELLS = 150_000
#: A sampler rakes at every step, so `to_pymc` takes spare nodes only up to this many cells.
CHEAP_CELLS_IN_A_GRAPH = 2_000
#: A product grid is never given up for the respondents' rows below this many cells.
SMALL_PRODUCT_GRID = 200_000
#: Nodes for a variable on the first grid worth having. Over several waves, persistent answers need
#: finer ones.
USUAL_NODES, USUAL_NODES_WITH_MORE_WAVES = 6, 16
#: A grid on which the densities miss a total of one by more is not trusted. Scattered nodes have
#: Monte Carlo error.
MASS_TOLERANCE, SCATTERED_MASS_TOLERANCE = 0.02, 0.3
#: Of a smoothed step, in node spacings: wide enough that the grid cannot alias it.
BANDWIDTH = 0.8
#: The far tails of two fitted curves always cross. Under the logit link, this much of the
#: population may lie there.
CROSSING_TAILS = 0.002

# Warnings about a family

#: Gaps between distribution functions that pass, beyond noise. An invariant variable's shape
#: matters less.
MISFIT, MISFIT_OF_INVARIANT = 0.04, 0.1
#: Past this skewness, the usual mark of a moderate one, a warning suggests logs.
SKEWNESS_FOR_LOGS = 0.5
#: How far from one a grid's own error can put the total of a `Custom` density.
TOTAL_GAP, SCATTERED_TOTAL_GAP = 1e-4, 0.05
#: The share of stayers alone in their cell, which estimates the mass of the empty cells.
ALONE_IN_A_CELL = 0.05
#: A prior shows once it moves the mean by this many standard errors, or leaves this share of one.
MOVED_BY_PRIOR, NARROWED_BY_PRIOR = 1.0, 0.5

# The terms that Empirical balances

#: The effective size from which a spline gets so many knots, to keep dozens of people a piece.
SPLINE_KNOTS = {500: 5, 150: 3, 0: 1}
#: Controls are many, and their shape matters less than the outcome's.
MOST_INVARIANT_KNOTS = 3
#: The share of the stayers from which a lowest or highest value is a heap, such as a top code.
END_HEAP = 0.02
#: The most mean leverage of those who carry an exact term. It excludes a cell with under ten of
#: them, a term led by outliers, and over one term for every ten people.
MOST_LEVERAGE = 0.1
#: A Newton step costs the square of the terms. The least important are shrunk, and then left out.
MOST_EXACT_TERMS, MOST_TERMS = 300, 600
#: For the same reason, the products of variables: for every two waves, and across earlier waves.
MOST_PRODUCTS, MOST_PRODUCTS_ACROSS = 300, 200
#: A level is balanced exactly if it has this many respondents, or this share of either sample.
COMMON_COUNT, COMMON_SHARE = 10, 0.02
#: The prior sd of a shrunk term's effect on the log weight: for one sd of the term, and for its
#: most extreme value, whichever is the tighter.
SHRINKING_SD, SHRINKING_SD_AT_EXTREME = 0.1, 1.0
#: Levels that the stayers lack are pooled up to this share of a sample, which bounds the harm.
POOLED_SHARE = 0.01
#: A cell where this many respondents are expected is not empty by chance.
EXPECTED_IN_A_CELL = 15
#: An interaction that spans this much on the log scale is the likely cause of a failure.
STRONG_INTERACTION = 20
#: Beyond this many products, as in a long regression, theta's own few derivatives stand for them.
FEW_PRODUCTS = 45
#: A variance that rests on this share of the clusters keeps the design's degrees of freedom, as in
#: other survey software. Noise and unequal sizes alone bring the effective number that far down.
MOST_OF_THE_CLUSTERS = 0.5

# Who stays

#: The share of the population that a regression of the log odds may leave out, as certain to stay.
CERTAIN_TO_STAY = 0.01
#: Under this share of its Cramér-Rao bound, a coefficient's standard error is not the data's.
BELOW_THE_BOUND = 0.5

# Warnings about the samples and the weights

#: With fewer, a standard error is itself off by a tenth, and by a sixth.
FEW_RESPONDENTS, FEW_CLUSTERS = 50, 20
#: With fewer effective respondents, a variance is one or two squares.
FEW_BEHIND_AN_ERROR = 3
#: With fewer, a 95% interval without its own degrees of freedom covers about 90% or less.
FEW_CLUSTERS_BEHIND_AN_ERROR = 8
#: Under this effective number, a group lies in one cluster, and raking alone reaches the others.
ONE_CLUSTER = 1.5
#: Behind a `Statistic`'s standard error, which then has a noise of about 3%.
STATISTIC_REPLICATES = 500
#: Beyond it, the finite-population correction takes over a tenth off a standard error.
LARGE_SAMPLING_FRACTION = 0.2
#: A level with fewer, the usual least count in a cell, is taken as beyond the stayers.
FEW_STAYERS_IN_A_LEVEL = 5
#: The share of a margin that may lie there, plus this over the number of stayers, since about two
#: in that number fall outside any sample's range.
BEYOND_THE_STAYERS, BEYOND_BY_CHANCE = 0.05, 3
#: How often noise may make stayers outnumber the population, where nobody at all drops out.
DROPOUT_TEST_LEVEL = 0.01
#: Raking that multiplies the design effect by more has doubled a typical standard error.
LARGEST_DESIGN_EFFECT = 4
#: One stayer may carry this share of the weight or, among few stayers, this many mean weights.
LARGEST_WEIGHT_SHARE, LARGEST_WEIGHT_MULTIPLE = 0.05, 10
#: The usual limit on a standardised difference after weighting.
IMBALANCE = 0.1
#: Standard errors by which a balance or a probability of staying must be off, since many are seen.
BEYOND_NOISE = 3
#: A fitted probability of staying passes one by noise, but seldom this far for this many stayers.
WELL_ABOVE_ONE, SHARE_ABOVE_ONE = 1.2, 0.05
#: A standard error is also found with no probability above this. From 1 to 2, it hardly matters.
IMPOSSIBLE_STAYING = 2

# Draws

#: The usual limit, plus this over a chain's length, since noise alone lifts R-hat in short chains.
R_HAT, R_HAT_NOISE = 1.01, 10
#: With fewer, a posterior mean is off by over a tenth of the sd, and no spread can be adjusted.
ENOUGH_DRAWS = 100
#: Draws begin to be widened at the first of these factors, and are in full at the second. Below, as
#: with 30 clusters, an interval covers 93.5% or more, and theta stays exactly what its gamma gives.
WORTH_WIDENING = 1.06, 1.10
#: From this effective count, a share's draws cover about 94% without an imaginary respondent.
RARE_COUNT = 10
#: Under this effective count, the draws are too skewed for a beta distribution to rank them.
EMPTY_COUNT = 0.25
#: Draws that cannot be widened warn if they would be by this factor, which leaves them 89%.
SHORT_POSTERIOR = 1.22
#: Draws of imputations that spread this much less than Rubin's rules ask cover under 94%.
POOLING_SHORTFALL = 0.05
#: Under priors on an estimand, proposals are drawn until this share of the draws is effective, and
#: at least this many, which puts a posterior mean within a tenth of its sd.
EFFECTIVE_SHARE, EFFECTIVE_AIM = 0.25, 400
#: The most rounds of proposals, each of 4000 draws or as many as were asked. They take a minute.
PROPOSAL_ROUNDS = 25
#: How often right priors warn. A lower level would miss the conflicts that cost coverage.
PRIOR_CONFLICT = 0.05
#: A person's integral takes the product of their effects' nodes and states, so the limits are low.
MOST_PERSON_EFFECTS, MOST_PERSON_STATES, MOST_PERSON_NODES = 4, 729, 7000
#: What more nodes may still move the estimates by, in standard errors: aimed at, and warned of.
QUADRATURE_AIM, QUADRATURE_ERROR = 0.03, 0.1
#: The shares of a surrogate's draws that are effective: enough to use it, not to refit it, and to
#: leave out the weights, whose sd is then under 0.15.
SURROGATE_EFFICIENCY, SURROGATE_AIM, SURROGATE_IS_EXACT = 0.3, 0.8, 0.98
#: A group's own sandwich from fewer effective sampling units is so noisy that a hierarchy would
#: take its noise for differences between groups.
UNITS_FOR_OWN_VARIANCE = 30
#: Warn when other samples add more than this many times the stayers' own variance to groups.
RAKING_WITHIN_GROUPS = 1.5
#: Smaller groups differ so in their design effects that the mean of them biases the groups' sd.
PEOPLE_IN_GROUPS = 10
#: Adjusting to the design takes matrix roots, whose cost is the cube of the parameters.
MOST_ADJUSTED_PARAMETERS = 3000
#: The share of a density's variation that gamma may leave unexplained by a straight line.
TOLERATED_CURVATURE = 0.03
#: Up to this share of draws may miss their adjusted place, which is too few to move an interval.
UNADJUSTED_DRAWS = 0.01
#: With more of either, NUTS makes up for the time that it takes to compile.
MOST_HMC_PARAMETERS, MOST_INTERPRETED_ROWS = 300, 30_000
#: The least share of HMC's draws that each parameter has effectively, or NUTS takes over.
HMC_EFFICIENCY = 0.25

# Sensitivity, bounds and derived quantities

#: By default the ratios of staying reach the square of the strongest fitted one, within these.
SENSITIVITY_REACH = {"exp": (2, 4), "logit": (4, 16)}
#: A smaller group's probability of staying is too noisy to be called the strongest effect.
LEAST_COMPARED_SHARE = 0.05
#: Staying probabilities count as passing one for this much more of the population than at zero.
PASSING_ONE = 0.01
#: A variable with more is rounded for its bounds, which solve hundreds of transport problems.
MOST_TRANSPORTED_VALUES = 500
#: A control narrows the bounds only if its groups have this many dropouts. In smaller ones, noise
#: would narrow them falsely.
DROPOUTS_A_STRATUM = 100
#: A 95% interval by the delta method must hold this share of the function's values at normal draws.
LEAST_HELD = 0.9
#: Draws have wild tails if their sd is this many times what their interval implies.
WILD_TAILS = 1.5

# Planning

#: With over this share of the fresh people in the panel's clusters, the two use the same areas.
SHARED_CLUSTERS = 0.5

# Reading data

#: With no more values, as in a Likert item, each is a heap. With more, one with this share is.
FEW_VALUES, HEAP_SHARE = 12, 0.1
#: A variable is continuous even among respondents if more than this many all differ in it.
NEVER_TIED_VALUES = 50
#: Text with more levels is an id or a quantity.
MOST_LEVELS = 200
#: An ordinal or multinomial outcome with more is a quantity, and has too few people in a level.
MOST_OUTCOME_LEVELS = 30
#: Text with more numbers among its levels is no scale, but a number that was misread.
MOST_NUMBERS_AS_TEXT = 20
#: A transition table has the square of this many parameters, and a covariance of their square.
MOST_TRANSITION_LEVELS = 40
#: How many distinct values at each end may be codes, as -9 to -1 are.
MOST_MISSING_CODES = 10
#: How far out an unusual code must lie, in ranges of the rest: if it recurs, and if it does not.
REPEATED_CODE_GAP, SINGLE_CODE_GAP = 3, 20
#: This many nines after a scale that ends at 5 are no slips of typing.
NINES_THAT_ARE_CODES = 5
#: So many people on a level in one sample, and none in another, is no accident of sampling.
MANY_ON_A_LEVEL = 20
#: Two labels this alike, by difflib's ratio, differ by about one letter in five.
SIMILAR_SPELLING = 0.8
#: Labels such as 98 and 02 are years without a doubt if, as years, they span no more than this.
SPAN_OF_SURE_YEARS = 25
#: A time that lies this many waves after the last is on another scale, as a year is for wave 2.
REMOTE_WAVES = 10
#: From this share of a sample, and this number, skipped questions could bias it, and warn.
MANY_SKIPPED_SHARE, MANY_SKIPPED = 0.08, 10
#: A predictor of skipping that rests on fewer is shrunk, as by a standard normal prior.
FEW_COMPLETE_CASES = 10
#: The share of a sample that may have a level which none of its complete cases has.
UNMATCHED_SHARE = 0.01
#: In a smaller sample a predictor of skipping is a straight line, since three pieces would be
#: noisy.
SPLINE_OF_SKIPPING_FROM = 200
#: A weight looks longitudinal if there are this many dropouts, and over this share lack it.
FEW_DROPOUTS, UNWEIGHTED_DROPOUTS = 5, 0.5
#: Printed shares are rounded to a percentage point at most, and a mean to two or three digits.
ROUGHEST_SHARE, ROUGHEST_MEAN = 0.005, 0.02
#: How far a unit's mean replicate weight may typically be from its weight, beyond noise.
REPLICATE_MISMATCH = 0.15
#: A number that rises in this share of its changes grows with time; the rest are slips of typing.
NEARLY_ALL_GROW = 0.9
#: Multipliers average one, or a half if they only mark each half-sample.
MEAN_MULTIPLIER = 0.4, 2.5
#: A replicate's total is within this factor of the usual one, even if it doubles a large cluster.
REPLICATE_TOTALS = 10
#: Calibrating replicates makes a few weights negative. Over this share, they are something else.
NEGATIVE_REPLICATES = 0.1
#: Factors that vary less than this share are one weight, written with different rounding.
IDLE_REPLICATE = 1e-3

# Published margins

#: Figures with decimals that total this near to 100 are percentages with a slip, and no counts.
NEAR_A_HUNDRED = 25
#: Nobody publishes a figure whose standard error is that of fewer people.
FEWEST_BEHIND_A_FIGURE = 10
#: Shares total one, which ties their standard errors. Rounding parts them from that by less.
ERRORS_OF_SHARES_OFF = 1.5
#: Two sources for a figure that are further apart, in standard errors, measure different things.
#: It leaves room for a design effect that `size=` omits.
SOURCES_APART = 4
