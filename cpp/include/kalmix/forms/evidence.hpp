// What the data have said so far about the unknown part of a diffuse start.
#pragma once

#include "kalmix/step/update.hpp"

namespace kalmix::detail {

/// A least-squares problem in q unknowns u, kept triangular by Gentleman's rotations:
/// U u = b + noise of variance d, with U unit upper triangular. A row that no measurement has
/// filled has d = inf, and one that an exact measurement has filled has d = 0.
///
/// No estimate of u is fed back, so nearly collinear first measurements do no lasting harm.
template <class Scalar>
struct Evidence {
  using Real = RealOf<Scalar>;

  /// An entry this small beside the terms that made it pins nothing down.
  static constexpr Real negligible = 1e-11;
  /// An entry this small beside the terms that made it is rounding, and becomes zero.
  static constexpr Real rounding = 64 * epsilon<Scalar>;

  MatrixX<Scalar> U;
  VectorX<Scalar> b;
  VectorX<Real> d;

  void reset(Index q) { U.setIdentity(q, q), b.setZero(q), d.setConstant(q, infinity<Scalar>); }
  Index size() const { return d.size(); }
  bool filled(Index j) const { return d[j] < infinity<Scalar>; }
  Index rank() const { return (d.array() < infinity<Scalar>).count(); }
  /// Whether any measurement has involved unknown j.
  bool touched(Index j) const { return filled(j) || (U.col(j).head(j).array() != Scalar(0)).any(); }

  /// Takes row' u = value + noise of the given variance; `terms` bounds what each entry of the row
  /// was summed from. Returns what is left over to count in the likelihood.
  Innovation<Scalar> take(VectorX<Scalar>& row, VectorX<Real>& terms, Scalar value, Real variance) {
    const Index q = size();
    for (Index j = 0; j < q; ++j) {
      const Scalar lead = row[j];
      const bool decisive = !filled(j) || variance == 0;
      if (std::abs(lead) <= (decisive ? negligible : 0) * terms[j]) continue;
      if (!filled(j)) {
        for (Index k = j + 1; k < q; ++k) U(j, k) = row[k] / lead;
        b[j] = value / lead;
        d[j] = std::min(variance / abs2(lead), std::numeric_limits<Real>::max());
        return {Scalar(0), abs2(lead), 0};
      }
      const Real next = variance + abs2(lead) * d[j];
      const Real keep = next > 0 ? variance / next : 1;
      const Scalar gain = next > 0 ? conjugate(lead) * (d[j] / next) : Scalar(0);
      for (Index k = j + 1; k < q; ++k) {
        const Scalar known = lead * U(j, k);
        U(j, k) = keep * U(j, k) + gain * row[k];
        terms[k] += std::abs(known);
        row[k] -= known;
        if (std::abs(row[k]) <= rounding * terms[k]) row[k] = 0;
      }
      const Scalar known = lead * b[j];
      b[j] = keep * b[j] + gain * value;
      value -= known;
      d[j] *= keep;
      variance = next;
    }
    return {value, variance, variance > 0 ? 1 / variance : 0};
  }

  /// u = mean + root (unit noise) + free (anything), as the limit of a prior variance k I.
  struct Estimate {
    VectorX<Scalar> mean;
    MatrixX<Scalar> root, free;
    /// What the diffuse likelihood adds to the log-variances while some u are free.
    Real log_volume = 0;
  };

  void estimate(Estimate& u) const {
    const Index q = size(), pinned = rank();
    u.mean.setZero(q), u.root.setZero(q, pinned), u.free.setZero(q, q - pinned);
    u.log_volume = 0;
    for (Index j = 0, roots = 0, frees = 0; j < q; ++j) {
      // Column j of inv(U).
      auto column = filled(j) ? u.root.col(roots++) : u.free.col(frees++);
      column[j] = 1;
      for (Index i = j - 1; i >= 0; --i) {
        Real terms = 0;
        for (Index k = i + 1; k <= j; ++k) column[i] -= U(i, k) * column[k];
        for (Index k = i + 1; k <= j && !filled(j); ++k) terms += std::abs(U(i, k) * column[k]);
        if (std::abs(column[i]) <= negligible * terms) column[i] = 0;
      }
      if (filled(j)) {
        u.mean += column * b[j];
        column *= std::sqrt(d[j]);
      }
    }
    for (Index j = 0; j < u.free.cols(); ++j) {
      remove_free(u.free, j, &u.free(0, j));
      const Real norm = u.free.col(j).norm();
      u.free.col(j) /= norm;
      u.log_volume += 2 * std::log(norm);
    }
    remove_free(u.free, u.free.cols(), u.mean.data());
    for (Index j = 0; j < pinned; ++j) remove_free(u.free, u.free.cols(), &u.root(0, j));
  }

 private:
  /// Gram-Schmidt, twice, against the first `count` columns of an orthonormal basis.
  static void remove_free(const MatrixX<Scalar>& basis, Index count, Scalar* entries) {
    Eigen::Map<VectorX<Scalar>> vector(entries, basis.rows());
    for (Index j = 0; j < 2 * count; ++j) {
      vector -= basis.col(j % count) * basis.col(j % count).dot(vector);
    }
  }
};

/// A B, in which an entry that cancels to `tolerance` of its terms is exactly zero.
template <class Scalar>
MatrixX<Scalar> clean_product(const MatrixX<Scalar>& A, const MatrixX<Scalar>& B,
                              RealOf<Scalar> tolerance) {
  using Real = RealOf<Scalar>;
  MatrixX<Scalar> product = A * B;
  const MatrixX<Real> left = A.cwiseAbs(), right = B.cwiseAbs(), terms = left * right;
  for (Index i = 0; i < product.size(); ++i) {
    if (std::abs(product(i)) < tolerance * terms(i)) product(i) = 0;
  }
  return product;
}

}  // namespace kalmix::detail
