// Every threshold of the core, each with its reason. Those in `tolerance` decide what is rounding
// and which form may run. They compare like with like, so a change of units changes no decision.
// Those in `tuning` only choose between ways to the same result, and come from timings.
#pragma once

#include <limits>

namespace kalmix::detail::tolerance {

inline constexpr double epsilon = std::numeric_limits<double>::epsilon();

/// One value for double and another for float, whose seven digits leave less to spare.
template <class Real>
constexpr Real by_precision(double for_double, double for_float) {
  return static_cast<Real>(sizeof(Real) > 4 ? for_double : for_float);
}

// What is rounding. A number of "roundings" is multiplied by the scalar type's epsilon.

/// A user's covariance may be this far from symmetric and semidefinite, relative to its variances:
/// far above what computing one leaves, and far below a typing error.
template <class Real>
inline constexpr Real covariance = by_precision<Real>(1e-10, 1e-5);
/// A sum is zero if it is within this many roundings of its terms. For a pivot that is for each row
/// of the matrix.
inline constexpr int sum_roundings = 4;
/// A root of a computed P may leave this share of its entries' scale unexplained.
inline constexpr double factor_residual = 1e-11;
/// A process variance that a correlated measurement explains to within this many roundings, for
/// each of its components, is explained entirely.
inline constexpr int conditioned_noise_roundings = 16;
/// A decorrelated row of H within this many roundings of its terms is zero: the sensor repeats
/// others, noise and all. The factor of R has its own rounding, hence the margin.
inline constexpr int repeated_sensor_roundings = 256;
/// After an exact measurement, a variance within this many roundings of its former size is zero,
template <class Real>
inline constexpr Real variance_roundings = by_precision<Real>(512, 16);
/// and in the square-root form so is a deviation within this many.
template <class Real>
inline constexpr Real deviation_roundings = by_precision<Real>(256, 16);
/// A measurement with zero innovation variance agrees with its prediction if the two differ by at
/// most this times the root of epsilon, relative to their terms: half the digits, and one more.
inline constexpr double agreement = 1.0 / 16;
/// The same for a detection and a track, as a share of the detection.
inline constexpr double detection_agreement = 1e-9;
/// A product of variances has its logarithm taken on leaving this range, so the next factor can be
/// as extreme without overflow.
template <class Real>
inline constexpr Real product_range = by_precision<Real>(1e150, 1e18);
/// A covariance within this many roundings of the two deviations' product does not tie two axes
/// together. A square root of P mixes their columns, and leaves about that.
inline constexpr int axis_roundings = 64;

// Choosing a form.

/// The factor by which a fast form may cancel before `auto` leaves it: six digits of sixteen.
inline constexpr double most_cancellation = 1e6;
/// A variance may cancel to nothing if it was at most this many times its state's driving noise.
/// The rounding that is left is then under 1e-5 of that noise's deviation.
inline constexpr double most_over_noise = 1e5;
/// P is ill-conditioned if the other states fix one to less than this share of its variance:
/// rounding P then leaves under eight digits of the rest, where its root keeps twelve.
inline constexpr double least_share = 1e-8;
/// A variance below this many times its driving noise is exempt from that test, since the next
/// step's noise swamps whatever rounding has blurred.
inline constexpr double fresh_variance = 1e4;
/// A filter goes back to a fast form only when it is inside the limits by this factor, so that it
/// does not change form at every step.
inline constexpr double hysteresis = 10;
/// After a fast form fails at step t, the square-root phase lasts to twice t and this many steps
/// more. Doubling keeps the work of all tries within a constant of the last one's.
inline constexpr int retry_margin = 8;
/// After this many such tries the whole series runs in square-root form.
inline constexpr int most_retries = 2;
/// A stream factors P after each of its first n predictions times this, and a few: by then the
/// measurements have reached every state that they can.
inline constexpr int checked_steps_per_state = 2;
/// The information form finds the NIS as a difference, and afresh if that cancels by this factor.
inline constexpr double most_nis_cancellation = 64;
/// The factor by which Chandrasekhar's recursion may magnify rounding. A fit differences its
/// gradient, so it keeps a digit more than a fast form.
inline constexpr double most_arma_cancellation = 1e5;

// The square-root form.

/// An update that shrinks a variance by more than this is followed by iterative refinement.
inline constexpr double strong_update = 1e6;
/// Each pass of that gains about sixteen digits, and a double has about four times that in range
/// between a wide prior and a sharp sensor.
inline constexpr int refinement_passes = 4;
/// It may add to a column of the root this many roundings of the one that the update takes out.
/// More would be a change of P, and not of its rounding.
inline constexpr double most_refinement = 256;
/// A row of a root whose squares underflow is reflected as this multiple of itself. It is a power
/// of two, which brings the square of the least number into range and leaves the largest there.
template <class Real>
inline constexpr Real underflow_boost = by_precision<Real>(0x1p700, 0x1p100);
/// An exact measurement that shrinks another state's variance by this leaves its rounding there.
inline constexpr double strong_exact_update = 1e3;

// The diffuse start.

/// How many samples of its rounding error a tracked number carries. Stored states hold them, so a
/// change is a new format.
inline constexpr int error_samples = 4;
/// A tracked number is not zero if it is this many times the largest sample of its error. The
/// samples are some four times the true error, so rounding passes about once in 1e8 tries.
inline constexpr double significant = 32;
/// A sum of tracked numbers that keeps no more than this share of its terms has cancelled entirely.
inline constexpr double cancelled = sum_roundings * epsilon;
/// The same for the columns A of the augmented filter, which have been through many steps.
inline constexpr double column_rounding = 64 * epsilon;
/// Beside a pivot of 1, an entry this small can vanish in the rounding of h' D.
inline constexpr double speck = 1e-12;
/// A pivot may be this much less significant than the most significant entry, so that a larger one
/// can be chosen.
inline constexpr double pivot_sureness = 1e-4;
/// Beside a pivot less significant than this, the other entries of h' D need less too, in
/// proportion.
inline constexpr double sure_pivot = 1e8;
/// The errors of a basis count for at most this share of its columns when its rank is judged.
inline constexpr double most_doubt = 1e-4;
/// A diffuse part is not dormant, however uncertain its basis, if a row of H times that keeps this
/// share of its terms.
inline constexpr double dormant_rounding = 1e-12;
/// However uncertain a basis is, it has changed if an entry has, by this share of its column.
inline constexpr double clear_change = 1e-9;
/// A measurement that depends this weakly on an unobserved direction, and beside its noise too,
/// would leave a variance that overflows. It tells nothing that a later one will not.
inline constexpr double least_observable = 1e-100;
/// An exact measurement whose row keeps no more than this share of its terms repeats earlier ones.
/// It must then agree with them, so nothing is lost in silence.
inline constexpr double repeated = 1e-11;
/// The mean of what is unobserved is its regression, under the prior, on what is observed. With a
/// coefficient above this it stays put, as it would swamp the digits of the true mean to come.
inline constexpr double most_leverage = 1e4;
/// A sum in the flat prior's root that keeps no more than this share of its terms is zero. Rounding
/// left in a wide column would outweigh all that a narrow one holds.
inline constexpr double prior_rounding = 1e-13;
/// The least logarithm of a direction's scale beside the widest one's, when entries are marked as
/// infinite. It keeps the products from underflowing.
inline constexpr double least_log_scale = -100;
/// Two diffuse states whose directions agree to no more than this are reported as uncorrelated.
inline constexpr double unrelated = 1e-11;
/// The start is kept apart while a variance is this many times its driving noise. The mean is then
/// as large as its deviation, and would keep few digits of what the noise leaves.
inline constexpr double most_collapsed_variance = 1e24;
/// The augmented filter collapses when the state's variances are at most this many times those of
/// the innovations, which costs a digit or two at most,
inline constexpr double easy_variance_ratio = 30;
/// or when that ratio is safe for a fast form and has kept this share over a step, so that waiting
/// would gain little.
inline constexpr double stalled_variance_ratio = 0.9;

// Smoothing and the gradient.

/// The factor by which P - P N P may cancel before `auto` leaves the fast smoother: half the
/// digits.
inline constexpr double most_smoother_cancellation = 1e8;
/// N keeps the rounding of its recent larger values. That is taken to fade by this factor a step.
inline constexpr double rounding_memory = 0.7;
/// The square-root smoother finds a state to within rounding of its filtered deviation, so the
/// start's share in that may be this many times the variance that later data leave.
inline constexpr double most_shrinking = 1e12;
/// Going back over a long gap, a decaying state grows. Beyond this its square nears overflow, and
/// it is reported as diffuse.
inline constexpr double beyond_range = 1e140;
/// For the gradient, a prior variance this many times its state's driving noise is treated like a
/// diffuse one, before r and N can cancel.
inline constexpr double wide_prior = 1e3;

// The steady state.

/// A converged matrix may still change by this share a step, which is a few roundings,
inline constexpr double steady_drift = 1e-15;
/// and by this share over a window of any length.
inline constexpr double most_steady_drift = 1e-12;
/// The window is the steps so far over this, so that slow convergence is watched for longer,
inline constexpr int steady_window_divisor = 4;
/// and has at least this many steps.
inline constexpr int least_steady_window = 8;

// The line search of a fit.

/// A step must gain this share of what its first slope promises,
inline constexpr double least_descent = 1e-3;
/// and may keep this share of that slope. Both are loose, as BFGS mostly wants its first trial.
inline constexpr double slope_left = 0.9;
/// A step that is too short grows by this factor, and one that leaves the valid models shrinks by
/// it.
inline constexpr double line_growth = 4;
/// A trial keeps this share of its interval from either end, so that the interval shrinks.
inline constexpr double line_margin = 0.1;
/// After this many trials the interval is down to rounding.
inline constexpr int most_line_trials = 20;

// Riccati equations.

/// 2^64 steps outlast any mode that a double can tell from 1.
inline constexpr int most_doublings = 64;
/// A closed loop that has not shrunk after this many squarings is within rounding of the boundary.
inline constexpr int most_squarings = 52;
/// A power of the closed loop whose squared norm is below this shows that it is stable.
inline constexpr double shrunk = 0.5;
/// A closed loop that shrinks within this many squarings is so well inside the boundary that the
/// Python layer need not examine the model.
inline constexpr int well_inside = 12;
/// Doubling stops when F's squared norm, and so what it would add to P, is below rounding.
inline constexpr double doubled_out = 1e-17;
/// Refinement gains many digits a round, or has stalled well before this many.
inline constexpr int most_refinement_rounds = 10;
/// A relative residual that ends refinement,
inline constexpr double riccati_residual = 2e-13;
/// and the same where the closed loop took more than `fast_doublings`: a slow one makes a larger
/// error of the same residual.
inline constexpr double slow_riccati_residual = 1e-14;
inline constexpr int fast_doublings = 10;
/// With a residual above this, half the digits, there is no solution.
inline constexpr double most_riccati_residual = 1e-8;
/// The shift of Cayley's transform over the norm of F, which keeps F - shift I well conditioned.
inline constexpr double cayley_shift = 1.25;
/// Balancing leaves a state whose row and column are within this factor, so that it cannot cycle,
inline constexpr double balanced = 8;
/// and gives up after this many sweeps, as any scaling is correct.
inline constexpr int most_balancing_sweeps = 100;
/// The exponential's series is summed where the matrix has this norm,
inline constexpr double series_norm = 0.5;
/// so this many terms after an entry's first give it sixteen digits.
inline constexpr int series_terms = 16;
/// An entry whose first term comes later than this is below rounding beside its variances.
inline constexpr int latest_first_term = 40;
/// A discretisation's series hold over a time that is at most this over A's rate: some twelve
/// terms.
inline constexpr double discretization_norm = 0.25;
/// The coefficients of a polynomial discretisation must lie within this factor of 1. The product of
/// two then cannot underflow, so a zero among them is a true one.
inline constexpr double coefficient_range = 1e150;
/// A's rate is the 64th root of a norm, so units that differ by 1e20 only double it.
inline constexpr int rate_squarings = 6;
/// A diagonal entry of F below this is no longer kept as its difference from 1.
inline constexpr double near_one = 0.5;

// Nonlinear functions.

/// The step of a central difference is this share of the state's size or deviation, whichever is
/// larger. It is near the cube root of epsilon, where truncation and rounding are equal.
template <class Real>
inline constexpr Real difference_step = by_precision<Real>(1e-5, 5e-3);
/// But a function may bend within far less than either. So the step is at most this share of the
/// deviation, and of the size or 1,
template <class Real>
inline constexpr Real longest_difference = by_precision<Real>(1e-4, 2e-2);
/// unless that is under this many roundings of the state.
inline constexpr int shortest_difference_roundings = 64;
/// Where the outputs' rounding spoils more than this share of their deviation, a longer step of
/// higher order is taken too. It is at most the second share of the state's deviation.
template <class Real>
inline constexpr Real difference_noise = by_precision<Real>(1e-6, 1e-3);
inline constexpr double coarse_difference = 0.1;
/// A function's value is right to about this many roundings.
inline constexpr int function_roundings = 4;
/// A function that changes this many times as much on one side as on the other may jump there.
inline constexpr int jump_ratio = 10;
/// It only bends there if twice the step gives this many times the change.
inline constexpr double bend_ratio = 1.5;
/// Values have been rounded more coarsely than their type, as by float32 or by cancellation, if all
/// are multiples of this many roundings. By chance, three are so once in 10^10.
inline constexpr int coarse_roundings = 4096;
/// A sigma point at which an angle has turned by this much may have turned by 2 pi more. The angle
/// is then followed there in so many steps, each of which may turn it by pi.
inline constexpr double far_angle = 0.5;
inline constexpr int angle_steps = 16;
/// An exact measurement repeats what is known if its deviation is within this many times the error
/// of the function's values, or of its differences.
inline constexpr int repeat_margin = 64;

}  // namespace kalmix::detail::tolerance

namespace kalmix::detail::tuning {

/// Up to this many states, a matrix is a few registers, and every loop over it is unrolled.
inline constexpr int small_states = 4;
/// Up to this many, a loop's own instructions would cost much of a kernel's time.
inline constexpr int unrolled_states = 12;
/// Up to this many, series with their own gaps, and a bank's tracks, are quicker side by side in a
/// register. Beyond, one series fills the registers by itself.
inline constexpr int most_lane_states = 10;
/// From this many steps on, running independent axes side by side pays for finding them.
inline constexpr int least_axes_steps = 32;
/// But up to this many axes, the steady state is quicker if a gap comes only once in so many steps.
inline constexpr int most_steady_axes = 4, steady_run = 300;
/// Up to this many measurements, a loop over them costs more than its work, so m is compiled in.
inline constexpr int few_measurements = 2;
/// A distance is compiled for up to this many, which is as far as 3-D boxes with a heading go.
inline constexpr int most_unrolled_distance = 7;
/// From this many states on, a constant F is multiplied as a sparse matrix,
inline constexpr int least_sparse_states = 9;
/// if at most one entry in this many is not zero.
inline constexpr int sparsity = 4;
/// The smoother copies covariances if at most one state in this many is no lag. A column of its own
/// costs about three times its share of the whole product.
inline constexpr int lag_share = 4;
/// From this many rows on, two registers of AVX-512 a column give a product enough sums in flight.
inline constexpr int least_wide_rows = 16;
/// From this many rows on, a product's left operand outgrows the first cache, and is copied strip
/// by strip,
inline constexpr int least_copied_rows = 48;
/// to a buffer on the stack with this many columns.
inline constexpr int most_copied_columns = 256;
/// At most this many cache lines of the next step's F or Q are asked for ahead; the processor finds
/// the rest of a larger one by itself.
inline constexpr int prefetched_lines = 32;
/// This many scalar updates of a large P are gathered into one matrix product.
inline constexpr int delayed_downdates = 16;
/// The information form is the quicker filter from `many_sensors` + `sensors_per_state` n
/// measurements on, where they outweigh its two inversions.
inline constexpr int many_sensors = 16, sensors_per_state = 4;
/// Convergence is first tested after this many steps with no gap. Sooner it rarely has come, and
/// data with frequent gaps would pay for the test again and again.
inline constexpr int first_convergence_check = 32;
/// A diffuse start is not easy if it takes more than this many steps for each state: enough for a
/// season to be seen through gaps.
inline constexpr int easy_steps_per_state = 4;
/// Nor is it if a backward pass would need a tape of more than this many bytes, which some 180
/// seasons fill.
inline constexpr long easy_start_bytes = 96 << 20;
/// A diffuse part that is dormant for more than this many steps pays for two more phases.
inline constexpr int least_dormant_steps = 32;
/// A block that is filtered again for a backward pass fills about this much of the second cache.
inline constexpr long block_bytes = 384 << 10;
/// To triangularise the smoother's root of n rows takes as long as its products over this times n
/// columns.
inline constexpr int spare_columns = 2;
/// A discretisation keeps at most this many series, which reach to some ten time constants,
inline constexpr long most_series = 64;
/// and at most this many bytes of them.
inline constexpr long series_bytes = 2 << 20;
/// About this many multiplications, some milliseconds, lie between two checks for Ctrl-C,
inline constexpr long work_between_interrupts = 20'000'000;
/// where a step's overhead counts as this many,
inline constexpr long step_overhead = 500;
/// and a step of the square-root phase as this many fast ones.
inline constexpr long square_root_cost = 16;
/// An argument of a step with more numbers than this is read by NumPy, whose overhead is then
/// small.
inline constexpr long most_step_numbers = 1 << 14;
/// The table of shared gains may take this many bytes,
inline constexpr long gain_table_bytes = 1 << 20;
/// or the bytes of the batch's means over this.
inline constexpr long gain_table_divisor = 16;
/// A thread takes some 50 us to start, so each needs this many nanoseconds of work.
inline constexpr double work_per_thread = 200e3;
/// A rough fit to timings of that work: nanoseconds for each series and each step, and for the cube
/// of n + m in a step, or for its square where the gains are shared.
inline constexpr double series_nanoseconds = 300, step_nanoseconds = 20;
inline constexpr double cubic_nanoseconds = 0.05, square_nanoseconds = 0.2;
/// Python's signal handlers run this often: soon enough to seem at once, and rarely enough that
/// waiting for the GIL costs nothing.
inline constexpr int signal_milliseconds = 100;
/// A second thread shares the blocks of a backward pass if there are at least this many,
inline constexpr int least_assisted_blocks = 3;
/// and each stays awake this long for the other, since waking up takes a good part of a block's
/// time.
inline constexpr int awake_microseconds = 200;
/// A batch is dealt out in this many shares a thread: enough to even out their loads, and few
/// enough that two threads rarely fault in the same page of the outputs.
inline constexpr int shares_per_thread = 8;
/// An output of at least this many bytes is worth a thread that maps its pages ahead,
inline constexpr long least_mapped_bytes = 1 << 20;
/// this many pages at a time.
inline constexpr long mapped_pages = 512;

/// A smaller Riccati equation is solved before anyone could interrupt it, and does not ask.
inline constexpr int least_interrupted_states = 64;

}  // namespace kalmix::detail::tuning
