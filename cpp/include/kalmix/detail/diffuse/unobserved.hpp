// The part of a diffuse start that no measurement has depended on: the state holds D w, for any w.
//
// D changes by the model's own F and H, never by a gain, so its rounding stays small and is known.
// It is kept well conditioned by changing the coordinates w, whose prior is kept apart.
#pragma once

#include "kalmix/detail/diffuse/flat_prior.hpp"
#include "kalmix/detail/diffuse/span.hpp"

namespace kalmix::detail {

/// Scales each of the first `count` rows to size 1 if `is_diffuse(i)`, and else to 0.
template <class Scalar, class IsDiffuse>
void mark_rows(MatrixX<Scalar>& columns, Index count, const IsDiffuse& is_diffuse) {
  for (Index i = 0; i < count; ++i) {
    double size = 0;
    for (Index j = 0; j < columns.cols(); ++j)
      size = std::max<double>(size, std::abs(columns(i, j)));
    const bool marked = is_diffuse(i);
    for (Index j = 0; j < columns.cols(); ++j)
      columns(i, j) = !marked ? Scalar(0) : size > 0 ? columns(i, j) / size : Scalar(1);
  }
}

template <class Scalar>
struct Unobserved {
  using Matrix = TrackedMatrix<Scalar>;

  Span<Scalar> span;  ///< Its basis is D.
  FlatPrior<Scalar> prior;

  Index size() const { return span.size(); }

  /// Whether F D is D without any arithmetic: F leaves alone each state that D has a part in, and
  /// passes it to no other. So it is with a regressor that has been 0 so far. If F `is_rate`, that
  /// must hold for its exponential.
  bool is_fixed_by(const Scalar* F, bool is_rate = false) const {
    for (Index j = 0, n = span.basis.rows(); size() > 0 && j < n; ++j) {
      if (span.basis.row_is_blank(j)) continue;
      for (Index i = 0; i < n; ++i) {
        if (F[i * n + j] != Scalar(i == j && !is_rate)) return false;
      }
    }
    return true;
  }

  /// Whether h reads any of those states. If not, h' D is exactly zero.
  bool is_read_by(const Scalar* h) const {
    for (Index i = 0; size() > 0 && i < span.basis.rows(); ++i) {
      if (h[i] != Scalar(0) && !span.basis.row_is_blank(i)) return true;
    }
    return false;
  }

  /// D = F D, for a row-major F. Returns, if `wanted`, the old w in terms of the new, and the old
  /// directions that F has taken to zero.
  KALMIX_NOINLINE BasisChange<Scalar> predict(const Scalar* F, bool wanted) {
    BasisChange<Scalar> change =
        span.map_to(Matrix::transition_product(F, span.basis), &prior.root, wanted);
    const MatrixX<Scalar> coefficients = prior.keep_leading(size());
    for (Index i = 0; i < change.kept.rows(); ++i) {
      for (Index k = 0; k < coefficients.rows(); ++k) {
        for (Index j = 0; j < size(); ++j)
          change.kept(i, j).accumulate(change.lost(i, k), {coefficients(k, j)},
                                       change.kept.place(i, j));
      }
    }
    return change;
  }

  /// H D for a row-major H.
  Matrix measured_by(const Scalar* H, Index rows) const {
    return Matrix::product(H, rows, span.basis);
  }

  /// The old w is `along` v + `across` (the new w), where v is the new entry of u.
  struct NewDirection {
    MatrixX<Scalar> along, column;  ///< `column` is the old D times `along`: the new column of A.
    Matrix across;
    double log_variance;  ///< log S - log k, for the prior's variance k, which tends to infinity.
  };

  /// Takes out the direction v = h' D w / (h' D)[pivot], which an observation depends on.
  KALMIX_NOINLINE NewDirection observe_direction(const Matrix& hD, Index pivot, Index rows) {
    const Index count = size();
    Matrix factors(1, count);
    NewDirection direction{{}, {}, Matrix(count, count - 1), 0};
    // Beside a doubtful pivot, an entry left out would be a change of h that later ones amplify.
    const double least =
        tolerance::significant * std::min(hD(0, pivot).significance() / tolerance::sure_pivot, 1.0);
    for (Index j = 0; j < count; ++j) {
      if (j == pivot) continue;
      if (hD(0, j).significant(least)) factors(0, j) = -hD(0, j).over(hD(0, pivot), j);
      direction.across(j, j - (j > pivot)).value = 1;
      direction.across(pivot, j - (j > pivot)) = factors(0, j);
    }
    combine_rows(prior.root, pivot, prior.root,
                 [&](Index j) { return j == pivot ? Scalar(1) : -factors(0, j).value; });
    VectorX<Scalar> coefficients;
    direction.log_variance =
        2 * (prior.remove(pivot, coefficients) + std::log(std::abs(hD(0, pivot).value)));
    direction.along = direction.across.times_values(coefficients, count);
    direction.along(pivot, 0) += 1;
    direction.column = span.basis.times_values(direction.along, rows);
    span.remove(pivot, factors);
    return direction;
  }

  /// D = D - K h' D, where h' D is only rounding. That keeps the rounding from growing.
  ///
  /// A speck in D can vanish from h' D, and then stays as it is. So must its error, or
  /// it would come to pass for real.
  KALMIX_NOINLINE void correct(const Scalar* gain, const Matrix& hD) {
    for (Index i = 0; i < span.basis.rows(); ++i) {
      for (Index j = 0; j < size(); ++j) {
        Tracked<Scalar>&entry = span.basis(i, j), next = entry;
        next.add_product({-gain[i]}, hD(0, j));
        const bool swallowed = hD(0, j).value == Scalar(0) && entry.is_speck();
        if (!(swallowed && next.significant(std::max(entry.significance(), 1.0)))) entry = next;
      }
    }
  }

  /// Columns, padded to `rows`, along which the state has infinite variance.
  KALMIX_NOINLINE MatrixX<Scalar> directions(Index rows) const {
    MatrixX<Scalar> columns = span.basis.times_values(prior.directions(), rows);
    const double least = span.least_significance();
    mark_rows(columns, span.basis.rows(), [&](Index i) { return span.touches(i, least); });
    return columns;
  }

  /// The same for H times the state.
  KALMIX_NOINLINE MatrixX<Scalar> directions(const Scalar* H, Index m) const {
    const Matrix hD = measured_by(H, m);
    MatrixX<Scalar> columns = hD.times_values(prior.directions(), m);
    mark_rows(columns, m, [&](Index i) { return !hD.row_is_zero(i); });
    return columns;
  }
};

}  // namespace kalmix::detail
