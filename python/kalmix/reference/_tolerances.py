"""Every threshold of the reference, with its reason.

A name that the core's `tolerances.hpp` also has means the same there.
"""

import numpy as np

EPSILON = float(np.finfo(float).eps)
# The smallest number that has full precision. Anything below it has underflowed.
TINY = float(np.finfo(float).tiny)

# Factors of a covariance.

# A pivot of L D L' is zero if it keeps no more than this share of its variance for each row of the
# matrix, as each elimination may round by that much.
PIVOT_ROUNDING = 4 * EPSILON
# A root L of a computed P is accepted if P - L L' is within this share of its entries' scale.
FACTOR_RESIDUAL = 1e-11
# P is ill-conditioned if a state's variance given the others is less than this share of its whole
# variance: rounding P then leaves under eight digits of the former, where a root keeps twelve.
LEAST_SHARE = 1e-8
# That test skips a state whose variance is below this many times one step's process noise. The next
# step's noise hides whatever rounding does to it.
FRESH_VARIANCE = 1e4

# The update.

# The factor by which the covariance form may cancel before `auto` leaves it: six digits of sixteen.
MOST_CANCELLATION = 1e6
# An update that shrinks a variance by more than this loses three digits of a root, so the
# square-root form refines its result.
STRONG_UPDATE = 1e6
# Refinement may add to a column of the root this many roundings of the column that the update
# removes. More would change P, and not only its rounding.
MOST_REFINEMENT = 256
# Refinement is done when the residual is within this share of its terms, which is its own rounding,
REFINED = 4 * EPSILON
# or after this many passes. Each gains up to sixteen digits.
REFINEMENT_PASSES = 4

# Exact observations.

# A variance that an exact observation brings below this share of its former size is rounding. A
# root rounds the standard deviation, so there the share is squared.
COVARIANCE_RESOLUTION = 512 * EPSILON
ROOT_RESOLUTION = (256 * EPSILON) ** 2
# An exact observation of something already known contradicts it if the innovation is above this
# share of its terms. That leaves seven digits for the rounding that the mean has gathered.
CONTRADICTION = 1e-9
# In the decorrelated row of an exact observation, an entry below this share of its terms is zero,
# so that a sensor which duplicates others, noise included, observes nothing.
DECORRELATION_ROUNDING = 256 * EPSILON
# A process noise is fully determined by the measurement noise if no more than this share of its
# variance is left, for each observation whose part was subtracted.
CORRELATED_ROUNDING = 16 * EPSILON

# The diffuse start. `_square_root` explains A, u, D and w, and `_tracked` the tracked numbers.

# A tracked number is not zero if it is this many times the largest sample of its error. The samples
# are some four times the true error, so rounding passes about once in 1e8 tries.
SIGNIFICANT = 32.0
# A tracked sum that keeps no more than this share of its terms has cancelled entirely.
CANCELLED = 4 * EPSILON
# The same for the entries of A, which have been through many steps.
COLUMN_ROUNDING = 64 * EPSILON
# Beside a pivot of 1, an entry of D this small can vanish in the rounding of h D.
SPECK = 1e-12
# A pivot's ratio of size to error may be this share of the best on offer, so that there is room to
# choose a large pivot.
PIVOT_SURENESS = 1e-4
# However large its estimated error, a basis has changed if an entry has changed by this share of
# its column.
CLEAR_CHANGE = 1e-9
# The errors of a basis count for at most this share of its columns when its rank is judged.
MOST_DOUBT = 1e-4
# Beside a pivot less significant than this, the other entries of h D need less too, in proportion.
SURE_PIVOT = 1e8
# An observation whose coefficient on w is below this, both in itself and beside the innovation's
# deviation, does not count as observing w. The variance that it left would overflow.
LEAST_OBSERVABLE = 1e-100
# An exact observation whose row keeps no more than this share of its terms after elimination
# repeats earlier ones. It is then checked against them, so nothing is lost in silence.
REPEATED = 1e-11
# The mean of what is unobserved is its regression, under the flat prior, on what is observed. If a
# coefficient is above this, zero is used: so large a mean would swamp the digits of the true one.
MOST_LEVERAGE = 1e4
# A sum in the flat prior's root that keeps no more than this share of its terms is zero. Rounding
# left in a column of large scale would outweigh all of a column of small scale.
PRIOR_ROUNDING = 1e-13
# In marking covariances as infinite, a direction's log-scale counts as at most this far below the
# largest, so that it does not underflow.
LEAST_LOG_SCALE = -100.0
# Two states of infinite variance have a finite covariance if the product of their rows cancels to
# this share of its terms.
UNRELATED = 1e-11
# u is not collapsed while it adds this many times its driving noise to a state's variance. The mean
# is then as large as its deviation, and would keep few digits of what the noise leaves.
MOST_COLLAPSED_VARIANCE = 1e24
# u may be collapsed into the covariance once the variances that it adds are at most this many times
# those of the innovations: later updates then cancel two digits at most. The core counts the whole
# of each variance, and has a lower limit.
EASY_VARIANCE_RATIO = 100

# Backward passes.

# The square-root smoother finds a state to within rounding of its filtered deviation. So the
# variance that the start puts into the root may be this many times what later data leave.
MOST_SHRINKING = 1e12
# If it was more, at step t, the filter runs again and keeps the start apart for 2 t steps and this
# many. Doubling bounds the total work, and the margin spares several very short runs.
KEEP_APART_MARGIN = 8
# Going back over a long gap, a decaying state grows. Beyond this its variance is about to overflow,
# and it is reported as unobserved.
BEYOND_RANGE = 1e140
# For the gradient, a prior variance this many times its state's driving noise is treated like a
# diffuse one, as r and N would cancel against it.
WIDE_PRIOR = 1e3

# The algebraic Riccati equations.

# Sweeps over the states when balancing. Units need only be roughly even, so this is ample.
BALANCING_SWEEPS = 30
# A state is not balanced if its row or column sum lies outside this range, as products of its units
# could overflow.
BALANCING_RANGE = (1e-150, 1e150)
# Cayley's shift is at least this many times the norm of A, so that A - shift I is well conditioned.
CAYLEY_MARGIN = 1.25
# Rounds of solving for the error of P. The first finds P, and the others remove rounding.
MOST_ROUNDS = 5
# Doublings in a round. 2**64 steps outlast any decay that a float can tell from none.
MOST_DOUBLINGS = 64
# Doubling has converged at this norm of F: what is still to be added goes with its square, 1e-17.
DOUBLING_CONVERGED = 3e-9
# Relative residuals below this are all rounding, and of those the latest P is preferred.
RESIDUAL_ROUNDING = 1e-16
# P is a solution if its relative residual is at most this: half the digits.
MOST_RESIDUAL = 1e-8
# The closed loop is stable if a power of it has a norm below this, which is clear of 1,
CONTRACTING = 0.7
# within this many squarings. A pole that needs more is within rounding of the unit circle.
MOST_SQUARINGS = 52

# The matrix exponential.

# Terms of the Taylor series, which reach full precision for a step of norm 1/2.
TAYLOR_TERMS = 16
# In a chain of n integrators an entry's first term has an order of up to 2 n, so that many are
# added, up to this.
MOST_EXTRA_TERMS = 40
# A diagonal entry of F is stored as its difference from 1 until it has decayed below this. From
# there on the entry itself has more digits.
NEAR_ONE = 0.5

# Nonlinear functions. The core's `tolerances.hpp` has the reasons.

DIFFERENCE_STEP = 1e-5
LONGEST_DIFFERENCE = 1e-4
SHORTEST_DIFFERENCE = 64 * EPSILON
DIFFERENCE_NOISE = 1e-6
COARSE_DIFFERENCE = 0.1
FUNCTION_ROUNDING = 4 * EPSILON
JUMP_RATIO = 10
BEND_RATIO = 1.5
COARSE = 4096 * EPSILON
EPSILON_SINGLE = 2.0**-23
FAR_ANGLE = 0.5
ANGLE_STEPS = 16
REPEAT_MARGIN = 64
