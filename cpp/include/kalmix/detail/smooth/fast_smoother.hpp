// The fast smoother: one sweep back over a tape, with the recursion for r and N.
#pragma once

#include <optional>

#include "kalmix/detail/fast/convergence.hpp"
#include "kalmix/detail/fast/lag_states.hpp"
#include "kalmix/detail/smooth/dormant_sweep.hpp"

namespace kalmix::detail {

template <class Space>
class FastSmoother {
 public:
  using Scalar = typename Space::Scalar;
  using Real = typename Space::Real;

  KALMIX_COLD FastSmoother(const Space& space, const Task<Scalar>& task)
      : space_(space),
        task_(task),
        r_(space.vector()),
        mean_(r_),
        N_(space.matrix()),
        cov_(N_),
        work_(N_),
        amplification_(space) {}

  /// Starts from 0, or for a dormant stretch from what the `later` steps have left.
  void begin(const BackwardState<Scalar>& later) {
    r_.setZero(), N_.setZero(), amplification_.restart(), convergence_.restart(), exact_ = false;
    dormant_.reset();
    if (later.dormant)
      later.get(space_.rows(), r_.data(), N_.data()), dormant_.emplace(space_, *later.dormant);
  }
  void end(BackwardState<Scalar>& r_and_N) {
    r_and_N.set(space_.n(), space_.rows(), r_.data(), N_.data());
    if (dormant_) dormant_->end();
  }

  /// Smooths the steps from `end` - 1 down to `first`.
  KALMIX_NOINLINE Outcome sweep(Index first, Index end, const Segment& segment,
                                SeriesModel<Scalar>& model, Tape<Scalar>& tape,
                                const Outputs<Scalar>& out) {
    const auto space = space_;
    const Index last = segment.end - 1;
    // The two fast paths of this sweep need `cov_` to last from one step to the next.
    const bool moments_only = out.asks_only(Written::backward, {});
    bool frozen = false;
    for (Index t = end - 1; t >= std::max<Index>(first, 0); --t) {
      const Scalar* P = tape.cov(t);
      // Where P was in its steady state N converges too, and then only r changes.
      if (t == end - 1 || tape.source(t) != tape.source(t + 1) || !moments_only) {
        convergence_.restart(), frozen = false;
      } else if (!frozen) {
        frozen = convergence_.converged(N_.data(), space.n(), space.rows(), nullptr, 0);
      }
      bool copies = false;
      if (t < last) {
        const Transition<Scalar>& transition = model.transition(t);
        if constexpr (!Space::narrow)
          copies =
              moments_only && !frozen && transition.sparse && lags_.find(space.n(), transition);
        if (out.lag_cov) store_lag_cov(out.lag_cov[t], transition, P);
        r_before_transition(space, r_.data(), model.adjoint(), mean_.data());
        if (!frozen) N_before_transition(space, N_.data(), model.adjoint(), work_.data());
        if (KALMIX_UNLIKELY(dormant_)) dormant_->back_over_transition(model.adjoint());
      }
      model.read(t);
      const Sensor<Scalar>& sensor = model.sensor;
      // x + P r, and P - P N P
      apply(space, mean_.data(), P, r_.data(), tape.mean(t));
      if (!frozen) {
        exact_ |= sensor.has_exact();
        if (const Status status = smooth_cov(P, copies); status != Status::ok) return {status, t};
      }
      const Moments<Scalar> smoothed{mean_.data(), cov_.data()};
      if (KALMIX_UNLIKELY(dormant_)) {
        if (!dormant_->store_step(out, t, smoothed, P, amplification_.value))
          return {Status::imprecise, t};
      } else {
        store_smoothed(space, out, t, smoothed);
      }
      if (!segment.measures(t)) break;
      const Gains<Scalar> gains = tape.gains(t);
      for (Index s = sensor.count() - 1; s >= 0; --s) {
        const Scalar *h = sensor.row(s), *k = gains.gain + s * space.rows();
        r_before_update(space, r_.data(), h, k, gains.weight[s], gains.innovation[s]);
        if (!frozen) N_before_update(space, N_.data(), h, k, gains.weight[s], mean_.data());
        if (KALMIX_UNLIKELY(dormant_)) dormant_->back_over_update(h, k);
      }
    }
    return is_finite(sum(space, r_.data())) ? Outcome{} : Outcome{Status::overflow, first};
  }

 private:
  /// P - P N P. After an exact observation a variance may truly vanish, so only the amplification
  /// is judged.
  KALMIX_INLINE Status smooth_cov(const Scalar* P, bool copies) {
    const auto& space = space_;
    const Index n = space.n(), next = space.rows() + 1;
    constexpr Real most_loss = tolerance::most_smoother_cancellation;
    if (copies) {
      if constexpr (!Space::narrow) lags_.smooth(space, work_.data(), cov_.data(), P, N_.data());
      cov_.swap(work_);
    } else {
      smoothed_cov(space, cov_.data(), P, N_.data(), work_.data());
      mirror(space, cov_.data());
    }
    const Scalar* cov = cov_.data();
    if (KALMIX_UNLIKELY(!amplification_.is_safe(space, P, N_.data(), cov))) {
      const Real amplification = amplification_.value;
      if (task_.guarded && !(exact_ && amplification * amplification <= most_loss))
        return Status::imprecise;
      if (!is_finite(amplification)) return Status::overflow;
      for (Index i = 0; i < n; ++i) {
        if (real_part(cov[i * next]) > 0) continue;
        for (Index j = 0; j < n; ++j) cov_(i, j) = cov_(j, i) = Scalar(0);
      }
    }
    return Status::ok;
  }

  /// cov(x[t+1], x[t]) = (I - (F P F' + W) N) F P, for the N of step t + 1.
  KALMIX_NOINLINE void store_lag_cov(Scalar* to, const Transition<Scalar>& transition,
                                     const Scalar* P) {
    const auto& space = space_;
    const Index n = space.n();
    if (FP_.size() == 0) FP_.setZero(space.rows(), space.rows());
    product(FP_.data(), transition.F.data(), P);
    multiply<adjoint_right>(space, cov_.data(), FP_.data(), transition.F.data(),
                            transition.W.data(), n);
    product(work_.data(), cov_.data(), N_.data());
    product(cov_.data(), work_.data(), FP_.data());
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j) to[i * n + j] = FP_(i, j) - cov_(i, j);
    }
  }

  KALMIX_NOINLINE void product(Scalar* C, const Scalar* A, const Scalar* B) const {
    multiply(space_, C, A, B);
  }

  Space space_;
  Task<Scalar> task_;
  typename Space::Vector r_, mean_;
  typename Space::Matrix N_, cov_, work_;
  Amplification<Space> amplification_;
  MatrixX<Scalar> FP_;
  LagStates<Scalar> lags_;
  Convergence<Scalar> convergence_;
  std::optional<DormantSweep<Space>> dormant_;
  bool exact_ = false;
};

}  // namespace kalmix::detail
