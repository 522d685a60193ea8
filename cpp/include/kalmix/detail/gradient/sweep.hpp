// The exact gradient of the log-likelihood (Koopman and Shephard 1992): one sweep back over a tape.
// For real models without S.
//
// While the start is diffuse, the gradient is the mean, over the diffuse vector given all the data,
// of the gradient for a known start. That is a sum over several columns of means, innovations and
// r: one for that vector's mean and one for each column of its square root.
#pragma once

#include "kalmix/detail/fast/convergence.hpp"
#include "kalmix/detail/series/outputs.hpp"
#include "kalmix/detail/series/series_model.hpp"
#include "kalmix/detail/series/tape.hpp"
#include "kalmix/detail/smooth/recursion.hpp"

namespace kalmix::detail {

template <class Space>
class GradientSweep {
  /// A diffuse start runs at no compiled size, so those have one column of means.
  static constexpr int Columns = Space::Rows == Dynamic ? Dynamic : 1;
  using Matrix = typename Space::Matrix;

 public:
  using Scalar = typename Space::Scalar;
  using Means = Eigen::Matrix<Scalar, Space::Rows, Columns>;

  Means r;  ///< One padded column for each column of means.
  Matrix N;

  KALMIX_COLD GradientSweep(const Space& space, const Task<Scalar>& task)
      : N(space.matrix()),
        space_(space),
        p_(task.problem),
        vector_(space.vector()),
        dc_(vector_),
        work_(N),
        PN_(N),
        dF_(N),
        dW_(N) {}

  void begin(const BackwardState<Scalar>& /*later*/) { begin(1); }
  KALMIX_COLD void begin(Index columns) {
    r.setZero(space_.rows(), columns), smoothed_ = later_ = r, N.setZero();
    u_.resize(p_.m, columns), cross_.resize(space_.rows(), p_.m);
    dR_.resize(p_.m, p_.m), dH_.resize(space_.rows(), p_.m);
  }

  void end(BackwardState<Scalar>& r_and_N) const {
    r_and_N.set(space_.n(), space_.rows(), r.data(), N.data());
  }

  /// Sweeps the steps from `end` - 1 down to `first`: the transition out of each, and then its
  /// update.
  KALMIX_NOINLINE Outcome sweep(Index first, Index end, const Segment& segment,
                                SeriesModel<Scalar>& model, Tape<Scalar>& tape,
                                const Outputs<Scalar>& out) {
    const bool by_step = out.dc.time_stride || out.dW.time_stride || out.dF.time_stride;
    const bool may_freeze = !by_step && !out.dH.time_stride && !out.dR.time_stride;
    convergence_.restart();
    Index frozen = 0;  // The steps whose terms in N have been put off.
    for (Index t = end - 1; t >= first; --t) {
      // Where P was in its steady state N converges too, and each step then adds the same terms in
      // it. The last such step adds them for all.
      const bool steady = may_freeze && t > first && tape.source(t) == tape.source(t - 1);
      if (!steady) convergence_.restart();
      const bool freezes =
          steady &&
          (frozen > 0 || convergence_.converged(N.data(), space_.n(), space_.rows(), nullptr, 0));
      const auto repeats = static_cast<Scalar>(freezes ? 0 : 1 + frozen);
      frozen = freezes ? frozen + 1 : 0;
      if (t < p_.steps - 1) {
        back_over_transition(t, segment.series, model, tape, out, repeats);
        if (by_step || t == first) hand_over_sums(model.entry(t), out);
      } else if (out.dH) {
        smooth_means(tape, t);
      }
      if (segment.measures(t)) back_over_update(t, model, tape, out, repeats);
    }
    return {};
  }

  /// Sweeps the update alone of a step whose transition the fast phase's sweep has done.
  void back_over_last_update(Index t, SeriesModel<Scalar>& model, Tape<Scalar>& tape,
                             const Outputs<Scalar>& out) {
    if (out.dH) smooth_means(tape, t);
    back_over_update(t, model, tape, out, 1);
  }

 private:
  /// The terms in N count `repeats` times. If that is 0, N stays as it is.
  KALMIX_INLINE void back_over_transition(Index t, Index series, SeriesModel<Scalar>& model,
                                          Tape<Scalar>& tape, const Outputs<Scalar>& out,
                                          Scalar repeats) {
    model.transition(t);
    const Transition<Scalar>& adjoint = model.adjoint();
    // dc = r, dB = r u' and dW = (r r' - N) / 2
    add_scaled(space_, dc_.data(), r.data(), 1.0);
    if (out.dB && p_.u) add_dB(out.dB[model.entry(t)], p_.u.at(series, model.entry(t)));
    if (out.dW) subtract_moment(dW_, N, repeats, r, r);
    for (Index c = 0; c < r.cols(); ++c) {
      copy(space_, &later_(0, c), &r(0, c));
      r_before_transition(space_, &r(0, c), adjoint, vector_.data());
    }
    if (out.dF || out.dH) smooth_means(tape, t);
    if (out.dF) {
      // dF = r (smoothed mean)' - N F P, for the r and N of the later step
      if (repeats > 0) {
        multiply(space_, PN_.data(), tape.cov(t), adjoint.F.data());
        multiply(space_, work_.data(), PN_.data(), N.data());
      }
      subtract_moment(dF_, work_, repeats, smoothed_, later_);
    }
    if (repeats > 0) N_before_transition(space_, N.data(), adjoint, work_.data());
  }

  /// sum = sum - (a b' - repeats A)
  KALMIX_INLINE void subtract_moment(Matrix& sum, const Matrix& A, Scalar repeats, const Means& a,
                                     const Means& b) {
    for (Index j = 0; repeats > 0 && j < space_.span(); ++j)
      add_scaled(space_, &sum(0, j), &A(0, j), repeats);
    for (Index c = 0; c < a.cols(); ++c) subtract_outer(space_, sum.data(), &a(0, c), &b(0, c));
  }

  KALMIX_NOINLINE void add_dB(Scalar* dB, const Scalar* u) const {
    for (Index i = 0; i < p_.n; ++i) {
      for (Index j = 0; j < p_.controls; ++j) dB[i * p_.controls + j] += r(i, 0) * u[j];
    }
  }

  /// Moves the sums to the outputs' entry e.
  KALMIX_NOINLINE void hand_over_sums(Index e, const Outputs<Scalar>& out) {
    for (Index i = 0, n = p_.n; i < n; ++i) {
      if (out.dc) out.dc[e][i] += dc_[i];
      for (Index j = 0; out.dW && j < n; ++j) out.dW[e][i * n + j] -= dW_(j, i) / 2;
      for (Index j = 0; out.dF && j < n; ++j) out.dF[e][i * n + j] -= dF_(j, i);
      set_zero(space_, &dW_(0, i)), set_zero(space_, &dF_(0, i));
    }
    set_zero(space_, dc_.data());
  }

  /// For the scalar observations, dd = u and dR = (u u' - cov(u)) / 2.
  KALMIX_INLINE void back_over_update(Index t, SeriesModel<Scalar>& model, Tape<Scalar>& tape,
                                      const Outputs<Scalar>& out, Scalar repeats) {
    model.read(t);
    const Sensor<Scalar>& sensor = model.sensor;
    const Gains<Scalar> gains = tape.gains(t);
    const Index count = sensor.count(), columns = r.cols();
    if (out.dH && count > 0 && repeats > 0) gains_dH(sensor, gains.gain, tape.cov(t));
    for (Index s = count - 1; s >= 0; --s) {
      const Scalar *h = sensor.row(s), *k = gains.gain + s * space_.rows();
      for (Index c = 0; c < columns; ++c) {
        u_(s, c) = r_before_update(space_, &r(0, c), h, k, gains.weight[s],
                                   gains.innovation[s * columns + c]);
      }
      // Only the square-root phase, which runs at no compiled size, has updates so strong.
      const bool strong =
          Columns == Dynamic && gains.weight[s] * sensor.noise(s) * tolerance::strong_update < 1;
      const Scalar variance =
          repeats == 0
              ? 0
              : N_before_update(space_, N.data(), h, k, gains.weight[s], &cross_(0, s), strong);
      for (Index j = s; out.dR && j < count; ++j) {
        Scalar total = j == s || repeats == 0 ? variance : dot(space_, k, &cross_(0, j));
        if (j > s && repeats > 0) add_scaled(space_, &cross_(0, j), h, -total);
        total *= repeats;
        for (Index c = 0; c < columns; ++c) total -= u_(s, c) * u_(j, c);
        dR_(s, j) = dR_(j, s) = -total / 2;
      }
      if (!out.dH) continue;
      set_scaled(space_, &dH_(0, s), &dH_(0, s), repeats);
      for (Index c = 0; c < columns; ++c)
        add_scaled(space_, &dH_(0, s), &smoothed_(0, c), u_(s, c));
    }
    if (KALMIX_UNLIKELY(!sensor.diagonal()) && count > 0) undo_decorrelation(sensor, out);
    for (Index s = 0; s < count; ++s) {
      const Index i = sensor.component(s);
      if (out.dd) out.dd[t][i] += u_(s, 0);
      for (Index j = 0; out.dH && j < space_.n(); ++j) out.dH[t][i * space_.n() + j] += dH_(j, s);
      for (Index j = 0; out.dR && j < count; ++j)
        out.dR[t][i * p_.m + sensor.component(j)] += dR_(s, j);
    }
  }

  /// dh = u (smoothed mean) - (I - P N) k. This writes the second term of each observation. P N
  /// goes back over the scalar updates, and need not be formed for a single one.
  KALMIX_INLINE void gains_dH(const Sensor<Scalar>& sensor, const Scalar* gains, const Scalar* P) {
    const bool single = sensor.count() == 1;
    if (single) {
      apply(space_, vector_.data(), N.data(), gains);
    } else {
      multiply(space_, PN_.data(), P, N.data());
    }
    for (Index s = sensor.count() - 1; s >= 0; --s) {
      Scalar* dh = &dH_(0, s);
      const Scalar* k = gains + s * space_.rows();
      apply(space_, dh, single ? P : PN_.data(), single ? vector_.data() : k);
      add_scaled(space_, dh, k, -1.0);
      if (s > 0) subtract_outer(space_, PN_.data(), dh, sensor.row(s));
    }
  }

  KALMIX_NOINLINE void undo_decorrelation(const Sensor<Scalar>& sensor,
                                          const Outputs<Scalar>& out) {
    const Ldl<Scalar>& factor = sensor.factor();
    factor.solve_upper(u_.data());
    for (Index j = 0; out.dH && j < p_.n; ++j) factor.solve_upper(&dH_(j, 0), space_.rows());
    for (Index s = 0; out.dR && s < sensor.count(); ++s) factor.solve_upper(&dR_(0, s));
    for (Index s = 0; out.dR && s < sensor.count(); ++s) factor.solve_upper(&dR_(s, 0), p_.m);
  }

  KALMIX_INLINE void smooth_means(Tape<Scalar>& tape, Index t) {
    for (Index c = 0; c < r.cols(); ++c)
      apply(space_, &smoothed_(0, c), tape.cov(t), &r(0, c), tape.mean(t) + c * space_.rows());
  }

  Space space_;
  const Problem<Scalar>& p_;
  typename Space::Vector vector_, dc_;
  Matrix work_, PN_;
  /// With `dc_`, sums over the steps since the last hand-over: of -dF' and of -2 dW.
  Matrix dF_, dW_;
  Means later_, smoothed_;
  Eigen::Matrix<Scalar, Dynamic, Columns> u_;
  Eigen::Matrix<Scalar, Space::Rows, Dynamic> cross_, dH_;
  MatrixX<Scalar> dR_;
  Convergence<Scalar> convergence_;
};

}  // namespace kalmix::detail
