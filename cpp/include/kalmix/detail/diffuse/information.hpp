// What the data say about the observed part u of a diffuse start.
#pragma once

#include <utility>

#include "kalmix/detail/step/results.hpp"
#include "kalmix/detail/tolerances.hpp"

namespace kalmix::detail {

/// A least-squares problem in u, kept triangular by the rotations of Gentleman (1973): L u = b +
/// noise of variances d, with L unit lower triangular. An exact observation leaves a row with d =
/// 0.
///
/// No estimate of u is fed back, so nearly collinear first measurements do no lasting harm.
template <class Scalar>
struct DiffuseInformation {
  using Real = RealOf<Scalar>;

  MatrixX<Scalar> L;
  VectorX<Scalar> b;
  VectorX<Real> d;

  Index size() const { return d.size(); }
  void clear() { L.resize(0, 0), b.resize(0), d.resize(0); }

  /// Adds an entry v, of which row' u + v = value + noise is all that is known. A null row is 0.
  KALMIX_NOINLINE void extend(const Scalar* row, Scalar value, Real variance) {
    const Index q = size();
    L.conservativeResize(q + 1, q + 1), b.conservativeResize(q + 1), d.conservativeResize(q + 1);
    for (Index j = 0; j < q; ++j) L(q, j) = row ? row[j] : Scalar(0), L(j, q) = 0;
    L(q, q) = 1, b[q] = value, d[q] = variance;
  }

  /// Adds the equation row' u = value + noise of the given variance; `terms` is the size of what
  /// each entry of the row was summed from. Returns the recursive residual, which counts in the
  /// likelihood. The row becomes the change of b for a residual of 1.
  KALMIX_NOINLINE Innovation<Scalar> update(VectorX<Scalar>& row, VectorX<Real>& terms,
                                            Scalar value, Real variance) {
    for (Index j = size() - 1; j >= 0; --j) {
      const Scalar lead = std::exchange(row[j], Scalar(0));
      if (std::abs(lead) <= (variance == 0 ? tolerance::repeated * terms[j] : 0)) continue;
      const Real next = variance + abs2(lead) * d[j];
      const Real keep = next > 0 ? variance / next : 1;
      const Scalar gain = next > 0 ? conjugate(lead) * (d[j] / next) : Scalar(0);
      for (Index k = 0; k < j; ++k) {
        const Scalar known = lead * L(j, k);
        L(j, k) = keep * L(j, k) + gain * row[k];
        row[k] -= known;
        if (next == 0) terms[k] += std::abs(known);
      }
      const Scalar known = lead * b[j];
      b[j] = keep * b[j] + gain * value;
      value -= known;
      d[j] *= keep;
      row[j] = gain, variance = next;
    }
    return {value, variance, variance > 0 ? 1 / variance : 0};
  }

  /// values = inv(L) values
  KALMIX_NOINLINE void solve(Scalar* values) const {
    for (Index j = 0; j < size(); ++j) {
      const Scalar known = values[j];
      const Index rest = size() - 1 - j;
      if (known != Scalar(0))
        Eigen::Map<VectorX<Scalar>>(values + j + 1, rest) -= L.col(j).tail(rest) * known;
    }
  }

  /// The mean of u,
  VectorX<Scalar> mean() const {
    VectorX<Scalar> u = b;
    solve(u.data());
    return u;
  }
  /// and a root of its covariance.
  MatrixX<Scalar> root() const {
    MatrixX<Scalar> C = MatrixX<Scalar>::Zero(size(), size());
    for (Index j = 0; j < size(); ++j) C(j, j) = std::sqrt(d[j]), solve(&C(0, j));
    return C;
  }
};

}  // namespace kalmix::detail
