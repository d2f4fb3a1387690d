"""Every constant of the model, with its reason. Sizes are in standard units: a metric's robust standard deviation."""

# True effects

# Degrees of freedom of true effects. Most tests do little and a few do much, as in the ASOS data.
EFFECT_DF = 4
# The inverse-Wishart prior on Λ is worth this many trials for each column. A free Λ overfits a hundred metrics.
PRIOR_TRIALS_A_COLUMN = 0.5
# The prior is centred on Λ's own factors. A factor has to carry this many metrics' variance, which a close pair does.
FACTOR_EIGENVALUE = 1.5
# A robust variance is too rough to show that less than this share of it is true effects.
LEAST_SIGNAL = 0.1
# A candidate needs this many trials for a variance, and two candidates this many in common for a covariance.
FEWEST_TRIALS, FEWEST_TOGETHER = 5, 10

# Faults

# A cell jumps from this studentised residual on. Few cells get so far by chance.
JUMP_T = 3.0
# In χ², a jump has to fit better than a large test that moves related metrics too: by Akaike's price of a parameter.
JUMP_LEAD = 2.0
# A move of this many standard deviations is past all ordinary tests. It is a jump with or without that lead.
EXTREME_T = 10.0
# A trial with more jumps than this is not one with a few odd cells. Its scale takes the rest.
MOST_JUMPS = 3
# Beta priors, as counts of faults and of sound trials. Ordinary trials are seldom broken. For odd trials and for jumps
# the prior is weak, so that each archive shows its own share of faults.
BROKEN_PRIOR, ODD_BROKEN_PRIOR, FALSE_JUMP_PRIOR = (0.3, 30.0), (0.3, 2.0), (0.3, 1.0)
# A trial is as likely as not to be an outage when three metrics in four move by this many standard deviations.
OUTAGE_T = 5.5
# Each further metric that moves so, up to this many, multiplies the chance of a real test by this much.
OUTAGE_METRICS, OUTAGE_DOUBT = 3, 0.01

# A candidate's own fit can't weigh readings, so it does without a trial that has less than this chance of being as
# measured, or whose residual is this many of an ordinary trial's standard deviations: the limit of Tukey's biweight.
OUTLIER_CHANCE, OUTLIER_T = 0.01, 4.685

# The regression

# Degrees of freedom of the KPI's residual. A fault too small to notice then costs little, and so do normal residuals.
RESIDUAL_DF = 8
# Degrees of freedom of a slope's prior. A heavy tail lets a noisy cause have the steep slope that it needs.
SLOPE_DF = 3
# Gamma priors, as a shape and a mode, on the parts of a residual's variance. The first keeps direct effects off zero.
# The second is for the two parts that grow with a test: it starts them near 0, and hardly holds them there.
DIRECT_PRIOR, GROWTH_PRIOR = (0.5, 1.0), (0.02, 0.005)
# The shape for the factor on stated noise, which is trusted more where its covariances are given.
GIVEN_NOISE_SHAPE, LEARNT_NOISE_SHAPE = 10.0, 2.0
# The prior standard deviations of a given noise correlation with the KPI, as a share, and of an unknown one.
GIVEN_CORRELATION_SD, UNKNOWN_CORRELATION_SD = 0.05, 0.5
# Tempering allows for small errors in Λ. Past this temperature it would excuse a set that plainly doesn't fit.
MOST_TEMPERATURE = 4.0

# Sets of causes

# Each further cause multiplies the prior chance by this much, so no cause at all has even odds.
FURTHER_CAUSE = 0.5
# Where a metric has near-copies, steep slopes that cancel can be found among them by chance. So a pair of opposite
# slopes with such a metric costs this many times r² / (1 − r²) in log prior: 4 at a correlation of 0.8, 19 at 0.95.
CANCELLING = 2.0
# True effects that correlate this much are near-copies. Those that correlate this much may stand in for each other,
# which is the least purity that SuSiE allows a credible set.
NEAR_COPY, RELATED = 0.95, 0.5
# Followers of an unlisted cause are sought at these correlations: close ones, and loose ones.
FAMILIES = (0.5, 0.25)
# A group's common factor is no unlisted cause if a member correlates this much with the best guess at it.
IS_THE_FACTOR = 0.98
# No member has less than this share of its variance to itself, so that none takes all of a factor's weight.
LEAST_UNIQUENESS = 0.02
# A driver, or a link that differs, needs this probability. A candidate under the second one joins no driver.
CREDIBLE, NEGLIGIBLE = 0.9, 0.01
# A driver takes in related candidates until it has this probability, as SuSiE's credible sets do.
COVERAGE = 0.95
# A candidate follows another once their true effects' covariance is this many standard errors.
FOLLOWS_Z = 3.0
# In log evidence, slopes are averaged over the sets that are within this of the best: odds of 3 to 1, which Kass and
# Raftery (1995) call no more than a bare mention. A wider window gave intervals that covered over 98%.
WINDOW = 1.1
# A link may have changed at any of these quantiles of the trials' dates, which leave enough trials on both sides.
DRIFT_QUANTILES = tuple(step / 20 for step in range(3, 18))
# Links differ among the areas of a product this many times as often as they change on some day.
AREA_ODDS = 9.0

# Which of two metrics comes first

# The share of tests in which a logging change may move a cause alone. Most faults in the later metric are set aside
# first, so it gets the second share.
LOGGING_RATE, STRAY_RATE = 0.025, 0.005
# Moves that are far too large to be real are taken for logging changes in up to this share of tests.
MOST_LOGGING = 0.08
# Each metric strays from the line by this share of the variance along it, so that a small misfit decides nothing.
LEAK = 0.01
# A trial counts as if it moved no further than this many times what a tenth of the trials reached.
FARTHEST_MOVE = 4.0
# In log likelihood, the lag that refutes a cause. It is small, as a follower that wins is the worse error.
REFUTING_LAG = 1.5
# The odds on a leader that is in doubt, where nothing is shown to take its place. In simulation it is mostly the cause.
DOUBTED_ODDS = 3.0
# The lag at which tests do not move all metrics by one size. Twice it is χ² with six degrees of freedom, at p = 0.014.
ELLIPTICAL_LAG = 8.0

# A 10% improvement is out of reach if no test moved the metric by this share of it.
WITHIN_REACH = 0.5

# The guards, which docs/model.md shows the model to need

# In χ², the evidence at which noise is taken to be understated (one-sided p = 0.01), and to grow (p = 0.025).
UNDERSTATED_CHI2, GROWTH_CHI2 = 5.4, 3.8
# An archive of winners has at least this many z-scores within this distance past one of the usual thresholds.
FEWEST_AT_EDGE, CALIPER, THRESHOLDS = 8, 0.4, (1.645, 1.96, 2.576)
# In χ², how far the chain rival → KPI → leader must lead the opposite one; and the p-value of the link that it lacks.
CHAIN_CHI2, CHAIN_LEVEL = 3.0, 0.01
# In log evidence, a scale or a set of causes that is this far behind is ruled out: odds of 20 to 1.
RULED_OUT = 3.0

# Effort, which changes the time taken more than the answer

# The largest set of causes, the sets that the beam keeps, and those of them that get the full likelihood.
MOST_CAUSES, BEAM, SCORED = 8, 40, 20
# The steps of an iteration, and the rounds in which jumps, covariates or sets are found afresh.
STEPS, ROUNDS = 8, 4
# The largest levels of a covariate that count as areas, and the candidates whose place in the order is sought.
MOST_AREAS, MOST_ORDERED = 20, 20
# Scales are compared on this many of the likeliest candidates.
SHORTLIST = 8
# Added to diagonals, for metrics that are exact copies or sums of others.
RIDGE = 1e-6

# What to do next

# An advised move is one that a tenth of the past tests reached, and an advised size one that a quarter of them did.
REACHED_MOVE, REACHED_SIZE = 0.9, 0.75
# Tests are added until they settle a question with the first chance, which leaves room for what the forecast leaves
# out. A step with less than the second chance is not advised.
AIMED_CHANCE, LEAST_CHANCE = 0.9, 0.75
# The tests that move each metric. The model may read one odd test as a fault, and even two, so it takes three.
FEWEST_TESTS = 3
# Moves that part near-copies are jumps, which Λ leaves out, until each contrast among them has this many for each
# past trial. A jump counts in Λ as a move of JUMP_T would, so Λ starts to give way at 1 / JUMP_T². In simulation, it
# takes this many for the verdict to follow.
TESTS_TO_PART = 0.3
# More tests than this in all are not within reason: it is half of ASOS's whole archive.
MOST_TESTS = 40
# With no north star, a candidate that is a cause with this probability is worth tests of its own.
PROMISING = 0.2
# The chance of settling a question is a mean over this many fixed points, which gives it to about 0.01.
OUTCOMES = 1000
