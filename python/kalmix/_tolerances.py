"""Every threshold, limit and step size of the Python layer, with its reason.

Those of the filter itself are the backends' own: see `tolerances.hpp` and `kalmix.reference`. The
terms under "Fitting" are explained in `kalmix._fitting`.
"""

# --- Input ----------------------------------------------------------------------------------------

# How far from symmetric and semidefinite rounding may leave a covariance, relative to
# sqrt(A[i, i] * A[j, j]): in double precision, and in anything shorter.
COVARIANCE_ROUNDING = 1e-10
COVARIANCE_ROUNDING_SINGLE = 1e-5
# A numeric index is regular if its steps agree to this share, so that decimal steps such as 0.1
# pass in spite of their rounding.
REGULAR_INDEX = 1e-6
# Probabilities may be typed to three places, as 0.333 is, so their sum may be this far from 1.
PROBABILITY_ROUNDING = 2e-3
# No memory holds this many of anything, so a count from here on is refused at once.
LARGEST_COUNT = 1 << 48
# The sine or cosine of a seasonal angle that is smaller than this is the rounding of an exact 0.
ZERO_SINE = 1e-14

# Sample times are checked this many at a time, so that their differences take little memory.
TIMES_AT_ONCE = 1 << 15

# --- Dates ----------------------------------------------------------------------------------------

DAYS_IN_YEAR = 365.25
# A logger's clock wobbles. A date is on a grid if it is within this share of a step from it.
JITTER = 0.25
# Any dates lie on a grid that is fine enough. It is theirs only if at least this share of them
# follow the one before at a single step, or they fill half of it.
LEAST_SHARE_OF_SINGLE_STEPS = 0.1
# A weekday or an hour that the data never have is not on the grid, if they cover this many weeks or
# days, and this share of them follow at a single step of what is left. Monday to Friday needs less.
PATTERN_REPEATS = 3
FULL_PATTERN = 0.8
# Markets seldom close for more working days than this. A longer gap gets a warning.
LONGEST_HOLIDAY = 4
# Fewer dates than this cannot show that they have no regular step.
FEWEST_UNEVEN_DATES = 4
# Whole numbers in this range, in an index that skips or goes back, may be years.
LIKELY_YEARS = (1600, 2200)
# A piece keeps this many dates of the earlier ones, to tell its grid by: weeks of hourly data.
REMEMBERED_DATES = 1000
# The memory for finding the date of one missing step.
BYTES_A_GAP = 64

# --- Memory and threads ---------------------------------------------------------------------------

# Looking up the free memory takes longer than using this many bytes, so less is not checked.
ALWAYS_FITS = 1 << 25
# A copy with no more entries than this always fits, in any dtype.
SMALL_COPY = 1 << 20
# The bytes that a 64-bit process can address: the limit where no other is known.
ADDRESS_SPACE = 1 << 47
# A message suggests another `keep` only if it takes under this share of the free memory, which
# leaves room for the work.
SUGGESTED_SHARE = 0.9
# Up to this size, about N T (n + m)^2, a run is too short to repay a thread or a memory check.
SMALL_PROBLEM = 20_000
# Making a ready model holds about this many n x n matrices at once.
MODEL_COPIES = 12
# A mistaken `workers` must not start threads without end.
MOST_WORKERS = 256

# --- Linear algebra -------------------------------------------------------------------------------

# A generalised inverse of a correlation matrix leaves out the eigenvalues below this share of the
# largest, which is a few units of rounding.
PSEUDO_INVERSE_CUTOFF = 1e-15
# A variance that is left after subtraction, or an eigenvalue of a matrix with a unit diagonal, is
# rounding if it is under this share of what there was.
CANCELLED_VARIANCE = 1e-14
# The variance of a combination of states is taken from their covariance unless it is this many
# times smaller than its terms, which leaves it eight digits.
SIGNAL_CANCELLATION = 1e8

# --- Modes and stability --------------------------------------------------------------------------

# In the span of B, F B, F F B, ... a direction is new only if it keeps more than this share of its
# size, in balanced units.
NEW_DIRECTION = 1e-11
# Rounding splits a double eigenvalue by about the root of epsilon. Those nearer to each other than
# this, relative to the size of F, are one.
REPEATED_MODE = 1e-7
# A mode this near the unit circle is on it, and so is one this near the imaginary axis, relative to
# the size of A. The second is tighter since a slow decay beside a fast one is common.
ON_UNIT_CIRCLE = 1e-9
ON_IMAGINARY_AXIS = 1e-13
# A message shows a mode as real if its imaginary part is under this share of its size, and so would
# only be noise after the six digits shown.
REAL_MODE = 1e-9

# --- Lyapunov and Riccati equations ---------------------------------------------------------------

# Doubling squares F. Where the powers of F grow before they shrink, as a smooth autoregression's
# do, that loses about as many digits as the variance has over the noise. Above this ratio the
# equation is solved again in the Schur basis.
MOST_AMPLIFICATION = 1e4
# An F that takes more squarings than this to shrink has a mode within rounding of instability.
MOST_SQUARINGS = 44
# A closed loop that takes more squarings than this to shrink has a pole within about 1e-4 of
# instability. Rounding could have put it there, so the model's structure is examined.
SUSPICIOUS_SQUARINGS = 12
# Ten more put the pole within about 1e-7, which is as far as rounding moves a double root. With a
# singular R, it is then taken for a zero of the system on the unit circle.
MOST_SQUARINGS_SINGULAR_R = 22

# --- Numerical derivatives ------------------------------------------------------------------------

# The step of a central difference in a parameter, as a share of a typical change. It is near the
# cube root of epsilon, at which truncation and rounding are equal.
PARAMETER_STEP = 1e-5
# The step of the forward difference behind the standard errors, which leaves about seven digits.
DELTA_METHOD_STEP = 1e-7
# Over this share of a standard error the log-likelihood is quadratic, and its change is more than
# rounding. It is the step where the exact gradient has lost its digits.
FALLBACK_GRADIENT_STEP = 1e-2
# A gradient that may have lost digits is compared with central differences over these relative
# steps. It is wrong if it misses them by this share of its terms, and by this many times as much as
# they miss each other. The terms count as at least this share of the log-likelihood, whose rounding
# the differences magnify.
GRADIENT_CHECK_STEPS, GRADIENT_CHECK_SHARE = (1e-6, 3e-6), 1e-4
GRADIENT_CHECK_MARGIN, GRADIENT_CHECK_FLOOR = 100, 1e-3
# They also count as at least this, as a change to a matrix that hardly matters is rounded away.
GRADIENT_CHECK_LEAST = 1.0
# The imaginary part of f(x + ih) is h f'(x), to rounding if h is this small.
IMAGINARY_STEP = 1e-30

# --- Diagnostics ----------------------------------------------------------------------------------

# The Ljung-Box test takes this many lags by default. A short series gets fewer, one for so many
# steps, since the test's chi-square law needs many more steps than lags.
DEFAULT_LAGS = 10
STEPS_PER_LAG = 5
# The correlation at lag 1 counts from this many standard errors on: the usual 5% level.
SIGNIFICANT_CORRELATION = 2
# The search for a season adds this share to the chance of a false alarm. It needs this many steps.
SEASON_SHARE_OF_ALARMS = 0.1
FEWEST_STEPS_FOR_SEASON = 16
# It cuts innovations off at this many deviations, or two outliers would make a season.
CLIPPED_DEVIATIONS = 2.5
# A peak of the periodogram is held against the median of so many ordinates on each side.
NEIGHBOURING_FREQUENCIES = 8
# A gate is there to reject outliers. It is at fault only if it rejects this share of the data more
# than chance would, or at least this many in a row where that has less than this probability.
MOST_OUTLIERS = 0.15
SHORTEST_LOCKOUT = 5
BEYOND_CHANCE = 1e-3  # Also for the count of a batch's series that fail their own tests.
# `cross_check` measures differences in standard deviations. Where exact measurements can make one
# 0, it counts as at least this share of the state's usual size.
CROSS_CHECK_LEAST_STD = 1e-4
# For a mean it counts as at least this share of the mean, whose own rounding is no difference.
CROSS_CHECK_MEAN_SHARE = 1e-8

# --- Fitting: the size of a parameter -------------------------------------------------------------

# A typical change of a matrix entry is its own size, or this share of the largest entry if that is
# more, so that an entry at 0 can move. A parameter of a user's function keeps this share of its
# starting size, up to 1, for the same reason.
LEAST_TYPICAL_SHARE = 0.1
# An entry of F changes by only this share of that, as a whole one would make most models unstable.
TYPICAL_SHARE_OF_F = 0.3
# A typical change of an AR or MA angle. It takes a partial autocorrelation from 0 to about a half.
TYPICAL_ANGLE = 0.5
# A standard deviation moves like a logarithm down to this share of its size, and linearly below, so
# that it can reach 0.
LINEAR_BELOW = 0.1
# The square of sinh of this is still finite.
LARGEST_SINH_ARGUMENT = 200

# --- Fitting: initial guesses ---------------------------------------------------------------------

# The gradient in a standard deviation is 0 at 0, so a free variance that is 0 starts at this share
# of the largest.
ZERO_VARIANCE_START = 1e-2
# Any other is raised by this share, so that a singular covariance has a Cholesky factor.
CHOLESKY_JITTER = 1e-9
# A factor is tried as a copy of at most this many series: those that the rest predict best. Each
# costs a climb.
MOST_SINGLE_SERIES_FACTORS = 4
# Each series keeps this share of its variance as noise, since a variance at 0 would stay there.
LEAST_NOISE_SHARE = 0.05
# The factors' transition starts with no mode larger than this, so that it has a stationary prior.
LARGEST_FACTOR_MODE = 0.98
# Added to correlation matrices, so that copies of a series do not make them singular.
RIDGE = 1e-6
# A structural model with fewer variances than this, and nothing else to fit, seldom has a second
# maximum, and gets no second guess.
MANY_VARIANCES = 4
# The variance of a component that is to start in the background, as a share of the leading one's.
# The second is for where a slope, whose steps add up, may be among them.
BACKGROUND_SHARE = 1e-2
BACKGROUND_SHARE_WITH_SLOPE = 1e-3

# --- Fitting: ARMA coefficients -------------------------------------------------------------------

# Noiseless data give a partial autocorrelation of 1, which is not stationary. This one is.
LARGEST_PARTIAL = 1 - 1e-10
# A regression may put inverse roots outside the unit circle. They are brought back within this.
SAFE_RADIUS = 0.98
# The long autoregression that estimates the shocks has this many lags more than the ARMA has
# coefficients, but needs this many steps of data for each lag.
EXTRA_LAGS = 10
STEPS_PER_AR_LAG = 4
# Where a gap follows this share of the measurements, it lacks three residuals in four.
MANY_GAPS = 0.1
# The best moving average often has a root on the unit circle. Its partial autocorrelations are
# sines, so the search can pass through there, times this factor, so the result stays invertible.
INVERTIBLE = 1 - 1e-8
# Inverse roots that rounding has put on the unit circle are multiplied by this to start inside.
INWARDS = 1 - 1e-4
# Innovations with a smaller share than this of an autoregression's variance are lost in the
# rounding of its stationary covariance.
LEAST_INNOVATION = 1e-16
# Two forms of a model whose log-likelihoods differ by less than this are alike to any test.
SAME_MODEL = 1e-2
# Where the lattice form and the user's differ by more, each retreat keeps this share of the largest
# AR angle.
RETREAT_SHARE = 0.95
# Enough retreats to come from the very edge of stationarity to well inside.
MOST_RETREATS = 50

# --- Fitting: climbs ------------------------------------------------------------------------------

# Before a climb all variances are scaled until the mean NIS is within this factor of 1.
NEAR_NIS = 1.25
# One scaling multiplies them by no less than this, lest rounding make them negative. There are
# scalings enough to cross the range of floats.
LEAST_RESCALING = 1e-4
MOST_RESCALINGS = 80
# The steps that L-BFGS-B remembers. They cost little beside a pass over the data.
LBFGS_MEMORY = 30
# A climb stops at this share of the user's `tol`, so that the review which follows can pass.
# Setting a variance to 0 may lose as much.
SHARE_OF_TOL = 0.1
# After each so many iterations a climb checks that the likelihood is bounded. Most have ended by
# then.
UNBOUNDED_CHECK_INTERVAL = 25
# An unlikely initial guess is worth a climb only within this much log-likelihood of the best point
# so far.
LONG_SHOT_MARGIN = 20.0
# A later guess must win by this much, so that of equivalent maxima the user's own is kept.
WINNING_MARGIN = 1e-4
# One of several climbs has at most this many iterations; only the winner goes on.
SCREENING_ITERATIONS = 200
# It gives up sooner if OPTIMISM times the gain of its last RECENT_ITERATIONS would not reach the
# best so far, or is under LEAST_PROSPECT, as it is on the way to that same maximum.
RECENT_ITERATIONS = 4
OPTIMISM = 30
LEAST_PROSPECT = 0.1

# --- Fitting: convergence -------------------------------------------------------------------------

# Each round is a climb and a review. A fit that has a maximum seldom needs ten.
MOST_ROUNDS = 30
# The relative rounding of a log-likelihood, below which `tol` cannot go.
LOGLIK_ROUNDING = 1e-13
# A smaller gain than this, found by trial, may be the rounding of an ill-conditioned model.
LEAST_GAIN = 1e-5
# If no step can gain what the local quadratic predicts, this much is put down to rounding too. It
# is the gain of a move by a seventieth of a standard error.
NEGLIGIBLE_GAIN = 1e-4
# An EM step has gained nothing if it gains this share of the log-likelihood: its last digit.
EM_NO_GAIN = 4e-16
# Exact EM never loses, so a loss of more than this share means that the model has lost its digits.
EM_MOST_LOSS = 1e-9
# To test for an unbounded likelihood the data are disturbed by this share of their size, which is
# more than the filter lets an exact measurement disagree with its prediction.
DISTURBANCE = 1e-6
# The disturbances repeat after this many measurements, a prime that no season has.
DISTURBANCE_PERIOD = 9973
# Innovations below this share of the data, a hundred units of rounding, are rounding themselves.
INNOVATION_ROUNDING = 2e-14

# --- Fitting: the local quadratic -----------------------------------------------------------------

# The step, in typical changes, over which the gradient is differenced. The curvature has about this
# relative error.
CURVATURE_STEP = 1e-4
# A step over which the log-likelihood leaves its tangent by MOST_BEND is no longer small against
# the standard error. It is multiplied by STEP_CUT, at most MOST_STEP_CUTS times.
MOST_BEND = 0.1
STEP_CUT = 1e-2
MOST_STEP_CUTS = 10
# With less curvature than this, a parameter's standard error is a thousand typical changes: it has
# no effect, or its units are far off.
IDLE_CURVATURE = 1e-6
# The curvature is scaled to a unit diagonal. An eigenvalue below FLAT_CURVATURE is lost in the
# error of the differences. One below WEAK_CURVATURE has lost enough to be measured again, by
# central differences, whose error is LEAST_CURVATURE.
WEAK_CURVATURE = 1e-3
FLAT_CURVATURE = 1e-4
LEAST_CURVATURE = 1e-10
# A parameter with a larger share than this in a flat direction has no standard error.
SHARE_IN_FLAT_DIRECTION = 1e-2
# A gradient that has kept its digits predicts a step's change of log-likelihood to within this
# share, plus this much for the log-likelihood's own rounding.
GRADIENT_RELATIVE_ERROR = 1e-2
GRADIENT_ABSOLUTE_ERROR = 1e-7

# --- Fitting: trial steps -------------------------------------------------------------------------

# The first step along a direction, as a share of a typical change.
FIRST_TRIAL_STEP = 1e-2
# A path on which the log-likelihood has fallen by this much leads downhill.
CLEAR_FALL = 1e-2
# Steps grow by the fast factor until the log-likelihood changes by FIRST_RESPONSE, and then by the
# slow one. So a change that goes as the square of the step cannot leap past CLEAR_FALL.
FAST_GROWTH = 30.0
SLOW_GROWTH = 3.0
FIRST_RESPONSE = 1e-7
# Enough steps for units that are off by 1e30, and enough bisections to find a rise that covers a
# hundredth of the last step.
MOST_TRIAL_STEPS = 24
MOST_BISECTIONS = 8

# --- Printing -------------------------------------------------------------------------------------

# A model's repr shows arrays of up to 4 x 4 whole, and stays on one line if that fits a terminal.
MOST_ENTRIES_SHOWN = 16
LONGEST_LINE = 88
# A fit's repr has two lines and one for each parameter, up to about a screen.
MOST_FIT_LINES = 42
# A repr of one line shows this many entries of a vector.
MOST_VECTOR_ENTRIES = 8
# A legend with more entries than this would hide its plot.
MOST_LEGEND_ENTRIES = 12
# A forecast keeps this many steps of the data. A short one draws only the second number before it.
HISTORY_STEPS = 500
HISTORY_SHOWN = 150
# Where a band is this many times as wide as it typically is, at the start of a series, it is left
# to run off the plot.
WIDE_BAND = 3.0
# A table in a notebook shows this many rows.
MOST_TABLE_ROWS = 40

# --- Stored formats -------------------------------------------------------------------------------

# Format 1 kept no record of its rounding, and took this share of a sum's terms for zero.
FORMAT_1_ROUNDING = 1e-11
