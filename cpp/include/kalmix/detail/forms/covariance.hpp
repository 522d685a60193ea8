// The covariance form, which carries P itself (Kalman 1960), and Joseph's variant of its update.
#pragma once

#include "kalmix/detail/fast/delayed_downdates.hpp"
#include "kalmix/detail/fast/joint_update.hpp"
#include "kalmix/detail/step/transition.hpp"
#include "kalmix/detail/step/update.hpp"

namespace kalmix::detail {

template <class Space_, bool Joseph = false>
class CovarianceForm {
 public:
  using Space = Space_;
  using Scalar = typename Space::Scalar;
  using Real = typename Space::Real;
  using Variances = Eigen::Matrix<Real, Space::Rows, 1>;

  static constexpr bool carries_root = false, can_freeze = true, allows_exact = true;
  /// Below this share of its former size, a variance is rounding.
  static constexpr Real resolution() {
    return tolerance::variance_roundings<Real> * epsilon<Scalar>;
  }

  struct State {
    typename Space::Vector x;
    typename Space::Matrix P;
    Rounding<Real, Space::Rows> rounding;
  };

  Space space;
  State state;
  Variances variances;  ///< Workspace.

  explicit CovarianceForm(const Space& in)
      : space(in),
        state{in.vector(), in.matrix(), Rounding<Real, Space::Rows>::none(in.rows())},
        variances(state.rounding.variance_floor),
        work_(in.matrix()),
        downdates_(in) {}

  template <class Mean, class Cov>
  Status assign(const Mean& mean, const Cov& cov) {
    state.rounding.clear();
    for (Index j = 0; j < space.n(); ++j) {
      state.x[j] = mean[j];
      for (Index i = 0; i < space.n(); ++i) state.P(i, j) = cov(i, j);
    }
    return Status::ok;
  }

  template <int Rows>
  KALMIX_INLINE Status predict(const Transition<Scalar, Rows>& transition) {
    // x = F x + offset
    predict_mean(space, state.x.data(), transition, work_.data());
    // P = F P F' + W
    sandwich(space, state.P.data(), transition.F.data(), transition.sparse, transition.W.data(),
             work_.data());
    return Status::ok;
  }

  /// Updates with z = h' x + noise of variance r (Durbin and Koopman, section 6.4).
  template <class Weigh>
  KALMIX_INLINE Innovation<Scalar> update_scalar(const Scalar* h, Real r, Scalar z, Weigh weigh) {
    Scalar *x = state.x.data(), *P = state.P.data(), *M = downdates_.next_M(),
           *K = downdates_.next_K();
    // v = z - h' x
    const Scalar v = z - dot(space, h, x);
    // M = P h
    downdates_.multiply(space, P, h);
    // S = h' M + r
    const Real S = real_part(dot(space, h, M)) + r, weight = weigh(S);
    // K = M / S
    set_scaled(space, K, M, weight);
    // x = x + K v
    add_scaled(space, x, K, v);
    // P = P - K M', which is (I - K h') P
    downdates_.subtract(space, P);
    if constexpr (Joseph) {
      // P = P (I - K h')' + K r K', as P - (P h - K r) K'
      apply(space, M, P, h);
      add_scaled(space, M, K, -r);
      subtract_outer(space, P, M, K);
    }
    return {v, S, weight};
  }

  /// Updates with observation s of a sensor, whose observations must come in order.
  template <class Reading>
  KALMIX_INLINE Innovation<Scalar> update_in_turn(const Reading& sensor, Index s) {
    if constexpr (joins) {
      if (Joint::covers(sensor, s))
        return joint_.observe(space, state.x.data(), state.P.data(), downdates_.next_K(), sensor,
                              s);
    }
    downdates_.expect(space, state.P.data(), sensor, s);
    return observe(*this, sensor.row(s), sensor.noise(s), sensor.value(s));
  }
  /// Of the last scalar update.
  KALMIX_INLINE const Scalar* gain() const { return downdates_.last_K(); }

  /// P = (P + P') / 2, to rounding.
  KALMIX_INLINE void symmetrize() { downdates_.symmetrize(space, state.P.data()); }
  /// Within an update, this must come before P is read.
  KALMIX_INLINE void apply_delayed_downdates() {
    if constexpr (Downdates::delays) symmetrize();
  }

  /// Ends a step with P exactly Hermitian and no variance negative. False after an overflow.
  KALMIX_INLINE bool finish_step() {
    symmetrize();
    Real least = 0, total = 0;
    for (Index i = 0; i < space.span(); ++i) {
      least = std::min(least, variance(i));
      total += variance(i);
    }
    if (KALMIX_UNLIKELY(least < 0)) clear_negative();
    return is_finite(total + sum(space, state.x.data()));
  }

  /// How many times larger the variances that an update subtracts are than the noise it leaves:
  /// the sum of P(i, i) times the diagonal of H' inv(R) H.
  KALMIX_INLINE Real cancellation(const Real* information) const {
    Real total = information[0] * variance(0);
    for (Index i = 1; i < space.span(); ++i) total += information[i] * variance(i);
    return total;
  }
  KALMIX_INLINE bool cancels(const Real* information) const {
    return !(cancellation(information) <= Real(tolerance::most_cancellation));
  }

  KALMIX_INLINE Real variance(Index i) const {
    return real_part(state.P.data()[i * (space.rows() + 1)]);
  }
  auto& rounding() { return state.rounding; }
  void make_known(Index i) {
    for (Index j = 0; j < space.n(); ++j) state.P(i, j) = state.P(j, i) = Scalar(0);
  }
  KALMIX_INLINE void record(const Gains<Scalar>& gains, Index s,
                            const Innovation<Scalar>& v) const {
    gains.record(space, s, gain(), v);
  }
  KALMIX_INLINE Moments<Scalar> moments(bool /*with_cov*/) const {
    return {state.x.data(), state.P.data()};
  }

 private:
  using Downdates = std::conditional_t<Space::Rows == Dynamic && (Space::width > 1) && !Joseph,
                                       DelayedDowndates<Space>, ImmediateDowndates<Space>>;
  static constexpr bool joins =
      Space::Rows != Dynamic && !Space::in_registers && Space::width > 1 && !Joseph;
  using Joint = std::conditional_t<joins, JointUpdate<Space>, std::nullptr_t>;

  KALMIX_NOINLINE void clear_negative() {
    for (Index i = 0; i < space.n(); ++i) {
      if (variance(i) < 0) make_known(i);
    }
  }

  typename Space::Matrix work_;
  Downdates downdates_;
  Joint joint_{};
};

template <class Space>
using JosephForm = CovarianceForm<Space, true>;

}  // namespace kalmix::detail
