// The backward recursion for r and N (de Jong 1989; Durbin and Koopman, sections 4.4 and 6.4),
// which the fast smoother and the gradient share.
//
// r is the gradient of the later data's log-likelihood in the state's mean, and N is its variance.
// The smoothed mean is x + P r and the smoothed covariance P - P N P. Nothing is inverted.
#pragma once

#include "kalmix/detail/step/transition.hpp"

namespace kalmix::detail {

template <class Scalar>
struct DormantState;

/// r and N at the step where one phase of a series ends and the next begins; not padded.
template <class Scalar>
struct BackwardState {
  VectorX<Scalar> r;
  MatrixX<Scalar> N;
  DormantState<Scalar>* dormant = nullptr;  ///< Null unless the fast phase is a dormant stretch.

  KALMIX_NOINLINE void set(Index n, Index rows, const Scalar* padded_r, const Scalar* padded_N) {
    r.resize(n), N.resize(n, n);
    for (Index j = 0; j < n; ++j) {
      r[j] = padded_r[j];
      for (Index i = 0; i < n; ++i) N(i, j) = padded_N[j * rows + i];
    }
  }

  KALMIX_NOINLINE void get(Index rows, Scalar* padded_r, Scalar* padded_N) const {
    std::copy_n(r.data(), r.size(), padded_r);
    for (Index j = 0; j < r.size(); ++j) std::copy_n(&N(0, j), r.size(), padded_N + j * rows);
  }
};

/// Takes r back over a scalar update with gain k: r = r + h u. Returns u = v / S - k' r.
template <class Space, class Scalar>
KALMIX_INLINE Scalar r_before_update(const Space& space, Scalar* r, const Scalar* h,
                                     const Scalar* k, RealOf<Scalar> weight, Scalar innovation) {
  const Scalar u = innovation * weight - dot(space, k, r);
  add_scaled(space, r, h, u);
  return u;
}

/// The same for N = (I - k h')' N (I - k h') + h h' / S. Returns the variance of u, and leaves
/// minus its covariance with the new r in `cross`. If `strong`, the update has left so little that
/// the second factor must act on the first one's rounding too, as in Joseph's form.
template <class Space, class Scalar>
KALMIX_INLINE RealOf<Scalar> N_before_update(const Space& space, Scalar* N, const Scalar* h,
                                             const Scalar* k, RealOf<Scalar> weight, Scalar* cross,
                                             bool strong = false) {
  apply(space, cross, N, k);
  const RealOf<Scalar> variance = weight + real_part(dot(space, k, cross));
  subtract_outer(space, N, h, cross);
  if (strong) apply(space, cross, N, k);
  add_scaled(space, cross, h, strong ? -weight : -variance);
  subtract_outer(space, N, cross, h);
  return variance;
}

/// r = F' r, where `adjoint` holds F'.
template <class Space, class Scalar, int Rows>
KALMIX_INLINE void r_before_transition(const Space& space, Scalar* r,
                                       const Transition<Scalar, Rows>& adjoint, Scalar* work) {
  apply(space, work, adjoint.F.data(), r);
  copy(space, r, work);
}

/// N = F' N F
template <class Space, class Scalar, int Rows>
KALMIX_INLINE void N_before_transition(const Space& space, Scalar* N,
                                       const Transition<Scalar, Rows>& adjoint, Scalar* work) {
  sandwich(space, N, adjoint.F.data(), adjoint.sparse, nullptr, work);
  mirror(space, N);
}

/// The lower triangle of P - P N P.
template <class Space, class Scalar>
KALMIX_INLINE void smoothed_cov(const Space& space, Scalar* cov, const Scalar* P, const Scalar* N,
                                Scalar* work) {
  multiply(space, work, N, P);
  multiply<lower_only | subtracted>(space, cov, P, work, P);
}

/// The rounding error in a variance of P - P N P is about epsilon P(i, i) times the amplification,
/// which is the sum of P(j, j) N(j, j) with N as large as it has lately been.
template <class Space>
class Amplification {
 public:
  using Scalar = typename Space::Scalar;
  using Real = typename Space::Real;

  Real value = 1;

  explicit Amplification(const Space& space) { recent_N_.setZero(space.rows()); }
  void restart() { recent_N_.setZero(); }

  /// For a step that another smoother has taken, whose rounding is still in N.
  void remember(const Space& space, const Scalar* N) {
    for (Index i = 0; i < space.n(); ++i) recent_N_[i] = real_part(N[i * (space.rows() + 1)]);
  }

  /// Call at each step. Negative, or NaN, if a variance of `cov` has too few digits left.
  KALMIX_INLINE Real margin(const Space& space, const Scalar* P, const Scalar* N,
                            const Scalar* cov) {
    using std::max, std::min;
    const Real most_loss(tolerance::most_smoother_cancellation);
    const Index n = space.n(), next = space.rows() + 1;
    Real total = 1;
    for (Index i = 0; i < n; ++i) {
      recent_N_[i] = max(Real(tolerance::rounding_memory) * recent_N_[i], real_part(N[i * next]));
      total += real_part(P[i * next]) * recent_N_[i];
    }
    Real least = most_loss - total;
    for (Index i = 0; i < n; ++i)
      least = min(least, real_part(cov[i * next]) * most_loss - total * real_part(P[i * next]));
    value = total;
    return least;
  }
  KALMIX_INLINE bool is_safe(const Space& space, const Scalar* P, const Scalar* N,
                             const Scalar* cov) {
    return margin(space, P, N, cov) >= 0;
  }

 private:
  Eigen::Matrix<Real, Space::Rows, 1> recent_N_;
};

}  // namespace kalmix::detail
