#pragma once

#include "kalmix/detail/diffuse/unobserved.hpp"
#include "kalmix/detail/smooth/link.hpp"

namespace kalmix::detail {

/// The directions of w that no measurement of the whole series depends on, as the smoother goes
/// back.
template <class Scalar>
struct NeverObserved {
  Span<Scalar> span;
  MatrixX<Scalar> columns;  ///< Spans the same, but keeps the prior's scale, which sets the signs
                            ///< of infinite covariances.

  /// The last result of `directions`, and how many there were.
  MatrixX<Scalar> marks{};
  Index marked = 0;

  bool any() const { return span.size() > 0 || marked > 0; }

  /// Goes one step back, where the entries `beyond` of w are out of range.
  KALMIX_NOINLINE void back(const BackwardLink<Scalar>& link, const std::vector<Index>& beyond) {
    const bool empty = span.size() == 0;
    if ((empty || !link.changes_w) && link.lost.cols() == 0 && beyond.empty()) return;
    const Index unobserved = link.origin.rows();
    const TrackedMatrix<Scalar> gone =
        link.lost.beside(TrackedMatrix<Scalar>::identity(unobserved)
                             .columns(beyond.data(), static_cast<Index>(beyond.size())));
    if (empty)
      span.basis = {link.origin.cols(), 0}, columns.setZero(link.origin.cols(), marks.cols());
    span.map_to((link.origin * span.basis).beside(gone), nullptr, false);
    const Index count = columns.cols();
    columns = link.origin.times_values(columns, unobserved);
    columns.conservativeResize(unobserved, count + gone.cols());
    for (Index i = 0; i < unobserved; ++i) {
      for (Index j = 0; j < gone.cols(); ++j) columns(i, count + j) = gone(i, j).value;
    }
    if (const double size = columns.norm(); size > 0) columns /= size;
  }

  /// The last rows of the mean and the root are w, and are only defined up to these directions. If
  /// their part along them is so large that it would round away the rest, it is subtracted.
  KALMIX_NOINLINE void trim(typename Columns<Scalar>::View mean,
                            typename Columns<Scalar>::View root) const {
    if (span.size() == 0) return;
    const Index unobserved = span.basis.rows();
    MatrixX<Scalar> w(unobserved, 1 + root.cols()), along(span.size(), w.cols());
    w.leftCols(1) = mean.bottomRows(unobserved),
    w.rightCols(root.cols()) = root.bottomRows(unobserved);
    for (Index j = 0; j < span.size(); ++j) along.row(j) = w.row(span.pivot(j));
    const double whole = w.norm();
    w -= span.basis.times_values(along, unobserved);
    if (const double rest = w.norm(); rest > 0 && whole > tolerance::most_leverage * rest)
      mean.bottomRows(unobserved) = w.leftCols(1),
      root.bottomRows(unobserved) = w.rightCols(root.cols());
  }

  /// Columns, padded to `rows`, along which a state that holds D w has infinite variance.
  ///
  /// Among nearly collinear measurements rounding blurs these directions, or hides some. Yet none
  /// can end on the way back, so they then stay as they were at the last step that showed them.
  KALMIX_NOINLINE MatrixX<Scalar> directions(const Span<Scalar>& D, Index rows) {
    if (span.size() >= marked) {
      const bool whole = span.size() == D.size();
      const TrackedMatrix<Scalar> moved = whole ? D.basis : D.basis * span.basis;
      if (span.size() > marked || Span<Scalar>::doubt(moved) <= tolerance::most_doubt) {
        marks = D.basis.times_values(columns, D.basis.rows()), marked = span.size();
        const double least = D.least_significance();
        // The errors of the two factors can cancel, and would leave a speck looking real.
        const TrackedMatrix<Scalar> sure =
            whole ? TrackedMatrix<Scalar>()
                  : D.basis.without_specks() * span.basis.without_specks();
        mark_rows(marks, D.basis.rows(), [&](Index i) {
          return whole ? D.touches(i, least) : !moved.row_is_zero(i) && !sure.row_is_zero(i);
        });
      }
    }
    return padded(marks, rows);
  }
};

}  // namespace kalmix::detail
