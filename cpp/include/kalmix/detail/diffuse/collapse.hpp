// Where an augmented filter ends. Going forward, u becomes part of the noise; going back, what the
// later data say of the state is divided between u and the rest.
#pragma once

#include <utility>

#include "kalmix/detail/linalg/columns.hpp"
#include "kalmix/detail/smooth/recursion.hpp"
#include "kalmix/detail/step/guards.hpp"

namespace kalmix::detail {

/// Tells when collapsing loses no digits: the state's variances are no longer far above those of
/// the innovations, or have stopped falling at a level that is safe.
template <class Scalar>
struct CollapseTest {
  using Real = RealOf<Scalar>;

  /// The sum of |h|^2 / S over this step's observations, for the conditional filter's S.
  VectorX<Real> information_diagonal;
  Real variance_ratio = infinity<Scalar>;  ///< At the last test.

  void restart(Index n) { information_diagonal.setZero(n), variance_ratio = infinity<Scalar>; }

  /// `weight` is 1 / S.
  void add(const Scalar* h, Real weight) {
    for (Index i = 0; i < information_diagonal.size(); ++i) {
      information_diagonal[i] =
          std::min(information_diagonal[i] + abs2(h[i]) * weight, std::numeric_limits<Real>::max());
    }
  }
  bool has_measured() const { return !(information_diagonal.array() == 0).all(); }

  /// For the covariance that the collapse would give, whose columns are `rows` apart.
  KALMIX_NOINLINE bool passes(const Scalar* cov, Index rows, const Real* driving_noise,
                              Ldl<Scalar>& factor) {
    const Index n = information_diagonal.size();
    Real ratio = 0;
    for (Index i = 0; i < n; ++i) ratio += information_diagonal[i] * real_part(cov[i * (rows + 1)]);
    const Real before = std::exchange(variance_ratio, ratio);
    const bool stalled = ratio <= tolerance::most_cancellation / tolerance::hysteresis &&
                         ratio > tolerance::stalled_variance_ratio * before;
    return (ratio <= tolerance::easy_variance_ratio || stalled) &&
           !is_ill_conditioned(factor, n, rows, cov, driving_noise);
  }
};

/// Takes r and N back over the collapse of x + A u + noise, for real numbers.
///
/// `posterior` turns [1, u] into [mean, root] of u, and is brought up to all the data. The padded r
/// and N are those given u: r has a column for the mean and one for each of the root's.
///
/// In the fast phase, u's share B B' was part of P. Given that phase's data, the standard normals
/// behind B have mean B' r and covariance C = I - B' N B; given u, N becomes N + N B inv(C) B' N.
/// False if C has cancelled, because those data say far more about u than the earlier ones.
template <class Scalar>
KALMIX_NOINLINE bool back_over_collapse(const MatrixX<Scalar>& A,
                                        const BackwardState<Scalar>& later,
                                        MatrixX<Scalar>& posterior, MatrixX<Scalar>& r,
                                        MatrixX<Scalar>& N) {
  const Index n = later.r.size(), q = A.cols();
  const MatrixX<Scalar> root = posterior.block(1, 1, q, q),
                        B = q > 0 ? times<Scalar>(A.topRows(n), root) : MatrixX<Scalar>(n, 0),
                        Bt = B.transpose();
  MatrixX<Scalar> BtN = times(Bt, later.N), shrink(q, q), r_columns = MatrixX<Scalar>::Zero(n, q);
  const MatrixX<Scalar> C = MatrixX<Scalar>::Identity(q, q) - times(BtN, B);
  Ldl<Scalar> factor;
  factor.compute(q, C).root(shrink);
  if (q > 0 && !(factor.pivot.minCoeff() >= tolerance::least_share)) return false;
  VectorX<Scalar> column(q);
  for (Index i = 0; i < n; ++i) {
    for (Index k = 0; k < q; ++k) column[k] = BtN(factor.order[k], i);
    factor.solve_lower(column.data());
    for (Index k = 0; k < factor.rank; ++k)
      r_columns(i, k) = -column[k] / std::sqrt(factor.pivot[k]);
  }
  posterior.col(0).segment(1, q) += times(root, times<Scalar>(Bt, later.r)).col(0);
  posterior.block(1, 1, q, q) = times(root, shrink);
  r.col(0).head(n) = later.r;
  r.block(0, 1, n, q) = r_columns;
  N.topLeftCorner(n, n) = later.N + times<Scalar>(r_columns, r_columns.transpose());
  return true;
}

}  // namespace kalmix::detail
