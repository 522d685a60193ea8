// A diffuse start that the measurements pin down well, when nothing is asked of the filter at
// those steps. No rank has to be judged then, and the augmented filter (de Jong 1991) can run in
// covariance form. Whatever is out of the ordinary leaves the start to the square-root phase.
#pragma once

#include <numeric>
#include <optional>

#include "kalmix/detail/diffuse/collapse.hpp"
#include "kalmix/detail/fast/start_regression.hpp"
#include "kalmix/detail/forms/belief.hpp"
#include "kalmix/detail/forms/covariance.hpp"
#include "kalmix/detail/gradient/sweep.hpp"
#include "kalmix/detail/series/forward_pass.hpp"

namespace kalmix::detail {

/// For the outputs of a whole batch, so that all its series take the same way.
template <class Scalar>
bool easy_start_applies(const Task<Scalar>& task, const Outputs<Scalar>& out) {
  const Problem<Scalar>& p = task.problem;
  const Outputs<Scalar> forward = task.job == Job::filter ? out : out.without_moments();
  return !is_complex<Scalar> && task.guarded && p.diffuse && !p.is_root && p.gate == 0 &&
         task.job != Job::sample && forward.asks_only(Written::forward, {}) &&
         out.asks_only(Written::backward, {}) && !out.cov_sum && !out.dx0 && !out.dP0;
}

class EasyStart {
 public:
  KALMIX_COLD explicit EasyStart(const Task<double>& task)
      : task_(task),
        space_(task.problem.n),
        pass_(task),
        regression_(task.problem.n),
        tape_(space_.rows(), task.problem.m, 0),
        mean_(space_.vector()),
        cov_(space_.matrix()) {}

  /// The last step that `forward` took.
  Index last() const { return last_; }
  /// Whether it failed for want of steps.
  bool ran_out() const { return last_ == end_; }

  /// Filters until the start collapses, before the end of the segment. If it cannot, it returns
  /// false and has changed nothing.
  KALMIX_NOINLINE bool forward(const Segment& segment, Belief<double>& belief,
                               LogLikelihood<double>& likelihood, const Outputs<double>& out) {
    last_ = segment.first, end_ = std::min(segment.first + most_steps(belief), segment.end - 1);
    if (last_ >= end_ || belief.diffuse.observed() > 0 || !belief.is_diffuse()) return false;
    begin(segment, belief, task_.job == Job::smooth || out.dF || out.dH);
    for (; last_ < end_; ++last_) {
      if (last_ % task_.chunk() == 0 && task_.interrupt.requested()) return false;
      if (!step(last_)) return false;
      if (!can_collapse()) continue;
      if (!is_finite(regression_.squares + sum(space_, mean_.data()))) return false;
      likelihood = pass_.likelihood;
      likelihood.squares = regression_.squares;
      likelihood.logs +=
          regression_.log_determinant() + 2 * belief.diffuse.unobserved.prior.log_scale.sum();
      belief.set(space_.n(), space_.rows(), {mean_.data(), cov_.data()});
      belief.save_rounding(pass_.form);
      return true;
    }
    return false;
  }

  /// Smooths or differentiates, from what the fast phase's backward pass has left.
  KALMIX_NOINLINE Outcome backward(const BackwardState<double>& later, const Outputs<double>& out) {
    const bool smooths = task_.job == Job::smooth;
    if (!smooths && !gradient_) gradient_.emplace(space_, task_);
    MatrixX<double>&r = smooths ? r_ : gradient_->r, &N = smooths ? N_ : gradient_->N;
    if (smooths) {
      r.setZero(space_.rows(), padded_columns()), N = space_.matrix();
    } else {
      gradient_->begin(columns_);
    }
    MatrixX<double> posterior = regression_.posterior(padded_columns());
    MatrixX<double> A(space_.rows(), regression_.size());
    regression_.columns(A.data());
    if (!back_over_collapse(A, later, posterior, r, N)) return {Status::imprecise, last_};
    for (Index t = pass_.segment.first; t <= last_; ++t) to_posterior(t, posterior);
    if (smooths) return smooth(out);
    gradient_->back_over_last_update(last_, pass_.model, tape_, out);
    return gradient_->sweep(pass_.segment.first, last_, pass_.segment, pass_.model, tape_, out);
  }

 private:
  using Space = StartRegression::Space;

  Index padded_columns() const { return Space(columns_).rows(); }

  /// A backward pass has all the steps on its tape. A start that is pinned late is left to a
  /// dormant stretch, but the gradient has none.
  Index most_steps(const Belief<double>& belief) const {
    const Index steps = tuning::easy_steps_per_state * space_.n() + tolerance::retry_margin;
    if (task_.job == Job::filter) return steps;
    const Tape<double> tape(space_.rows(), task_.problem.m, 1 + belief.diffuse.size());
    const Index room = tuning::easy_start_bytes / tape.bytes_per_step();
    return task_.job == Job::gradient ? room : std::min(steps, room);
  }

  /// Noise along the diffuse directions changes no result, and leaves an exact sensor's innovation
  /// some variance.
  void begin(const Segment& segment, Belief<double>& belief, bool needs_means) {
    const Unobserved<double>& w = belief.diffuse.unobserved;
    const MatrixX<double> A = w.span.basis.times_values(w.prior.root, space_.rows());
    needs_means_ = needs_means;
    if (std::exchange(columns_, 1 + w.size()) != 1 + w.size())
      tape_ = Tape<double>(space_.rows(), task_.problem.m, columns_);
    pass_.begin(segment, {}, {}), pass_.model.start_at(segment.first);
    load(pass_.form, belief);
    for (Index j = 0; j < w.size(); ++j) {
      set_scaled(space_, mean_.data(), &A(0, j), -pass_.model.driving_noise()[w.span.pivot(j)]);
      subtract_outer(space_, pass_.form.state.P.data(), mean_.data(), &A(0, j));
    }
    regression_.begin(A), collapse_.restart(space_.n());
  }

  /// Leaves on the tape the means and innovations as columns for [1, u].
  bool step(Index t) {
    const Segment& segment = pass_.segment;
    const Sensor<double>& sensor = pass_.model.sensor;
    if (t > segment.first) regression_.predict(pass_.model.transition(t - 1));
    tape_.cover(task_.job == Job::filter ? t : segment.first, t + 1);
    if (!pass_.run(t, t + 1, {}, &tape_).ok()) return false;
    const Index count = segment.measures(t) ? sensor.count() : 0;
    // The smoother's variances that are truly 0 would be rounding.
    if (count > 0 && sensor.has_exact() && task_.job == Job::smooth) return false;
    const Gains<double> gains = tape_.gains(t);
    for (Index s = count - 1; s > 0; --s) gains.innovation[s * columns_] = gains.innovation[s];
    collapse_.information_diagonal.setZero();
    for (Index s = 0; s < count; ++s) {
      if (!(gains.weight[s] > 0)) return false;
      double* innovations = gains.innovation + s * columns_;
      regression_.update(sensor.row(s), gains.gain + s * space_.rows(), gains.weight[s],
                         innovations[0], innovations + 1);
      collapse_.add(sensor.row(s), gains.weight[s]);
    }
    if (needs_means_) regression_.columns(tape_.mean(t) + space_.rows());
    return true;
  }

  /// If so, `mean_` and `cov_` are the state.
  bool can_collapse() {
    mean_ = pass_.form.state.x;
    return collapse_.has_measured() &&
           regression_.solve(mean_.data(), pass_.form.state.P.data(), cov_.data()) &&
           collapse_.passes(cov_.data(), space_.rows(), pass_.model.driving_noise(), factor_);
  }

  /// Turns the columns for [1, u] at step t into those for u's mean and root.
  void to_posterior(Index t, const MatrixX<double>& posterior) {
    work_.resize(space_.rows(), padded_columns());
    if (needs_means_) {
      multiply_columns(space_, work_.data(), tape_.mean(t), posterior.data(), columns_, nullptr,
                       columns_, columns_);
      copy(space_, tape_.mean(t), work_.data(), columns_);
    }
    const Index count =
        pass_.segment.measures(t) && pass_.model.read(t) ? pass_.model.sensor.count() : 0;
    for (Index s = 0; s < count; ++s) {
      double* innovations = tape_.gains(t).innovation + s * columns_;
      for (Index c = 0; c < columns_; ++c)
        work_(c) = std::inner_product(innovations, innovations + columns_, &posterior(0, c), 0.0);
      std::copy_n(work_.data(), columns_, innovations);
    }
  }

  /// The fast smoother for each column. The first gives the mean, and the others a root of what u
  /// adds to P - P N P. The fast phase has stored the last step.
  Outcome smooth(const Outputs<double>& out) {
    SeriesModel<double>& model = pass_.model;
    Amplification<Space> amplification(space_);
    amplification.remember(space_, N_.data());
    MatrixX<double> square = space_.matrix();
    const Index rows = space_.rows();
    for (Index t = last_; t >= std::max<Index>(pass_.segment.first, 0); --t) {
      if (t % task_.chunk() == 0 && task_.interrupt.requested()) return {Status::interrupted, t};
      const double* P = tape_.cov(t);
      if (t < last_) {
        model.transition(t);
        multiply_columns(space_, work_.data(), model.adjoint().F.data(), r_.data(), rows, nullptr,
                         space_.n(), columns_);
        r_.swap(work_);
        N_before_transition(space_, N_.data(), model.adjoint(), square.data());
        multiply_columns(space_, work_.data(), P, r_.data(), rows, nullptr, space_.n(), columns_);
        add_scaled(Space(rows * columns_), work_.data(), tape_.mean(t), 1.0);
        smoothed_cov(space_, cov_.data(), P, N_.data(), square.data());
        multiply<adjoint_right | lower_only>(space_, cov_.data(), &work_(0, 1), &work_(0, 1),
                                             static_cast<const double*>(cov_.data()), columns_ - 1);
        mirror(space_, cov_.data());
        if (!amplification.is_safe(space_, P, N_.data(), cov_.data()))
          return {Status::imprecise, t};
        if (!is_finite(sum(space_, work_.data()))) return {Status::overflow, t};
        store(space_, out, t, Moments<double>{work_.data(), cov_.data()});
      }
      if (!pass_.segment.measures(t)) break;
      model.read(t);
      const Gains<double> gains = tape_.gains(t);
      for (Index s = model.sensor.count() - 1; s >= 0; --s) {
        const double *h = model.sensor.row(s), *k = gains.gain + s * rows;
        for (Index c = 0; c < columns_; ++c)
          r_before_update(space_, &r_(0, c), h, k, gains.weight[s],
                          gains.innovation[s * columns_ + c]);
        N_before_update(space_, N_.data(), h, k, gains.weight[s], mean_.data());
      }
    }
    return {};
  }

  Task<double> task_;
  Space space_;
  ForwardPass<CovarianceForm<Space>> pass_;  ///< The filter for u = 0.
  StartRegression regression_;
  CollapseTest<double> collapse_;
  Ldl<double> factor_;
  Tape<double> tape_;
  Index columns_ = 0, last_ = 0, end_ = 0;
  bool needs_means_ = false;
  VectorX<double> mean_;
  MatrixX<double> cov_, work_, r_, N_;
  std::optional<GradientSweep<Space>> gradient_;
};

}  // namespace kalmix::detail
