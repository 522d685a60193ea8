// A subspace that is mapped by one matrix after another. Its basis is kept in reduced echelon form,
// so that it neither underflows nor drifts.
#pragma once

#include "kalmix/detail/diffuse/flat_prior.hpp"
#include "kalmix/detail/diffuse/tracked.hpp"

namespace kalmix::detail {

/// How a matrix M was reduced: M `kept` is the new basis, and M `lost` is zero.
template <class Scalar>
struct BasisChange {
  TrackedMatrix<Scalar> kept, lost;
};

template <class Scalar>
struct Span {
  using Matrix = TrackedMatrix<Scalar>;

  Matrix basis;
  std::vector<Index> pivots;  ///< In rising order. Row `pivots[j]` is 1 in column j alone.

  static Span whole(Index size) {
    Span span{Matrix::identity(size), {}};
    for (Index i = 0; i < size; ++i) span.pivots.push_back(i);
    return span;
  }

  Index size() const { return basis.cols(); }
  Index pivot(Index j) const { return pivots.data()[j]; }
  bool is_pivot(Index i) const { return std::binary_search(pivots.begin(), pivots.end(), i); }
  /// For the `least_significance`.
  bool touches(Index i, double least) const { return is_pivot(i) || !basis.row_is_zero(i, least); }

  /// What an entry of the basis, or of its image, needs in order to count. After nearly collinear
  /// measurements the errors can be as large as the entries. They then lie along what has been
  /// observed, and leave the rank as it is.
  double least_significance() const {
    return tolerance::significant *
           (tolerance::most_doubt / std::max(doubt(basis), tolerance::most_doubt));
  }

  bool is_doubtful() const { return doubt(basis) > tolerance::most_doubt; }

  /// The largest error in a column that has a pivot of 1, as a share of that column.
  KALMIX_NOINLINE static double doubt(const Matrix& columns) {
    double most = 0;
    for (Index j = 0; j < columns.cols(); ++j) {
      double largest = 1, error = 0;
      for (Index i = 0; i < columns.rows(); ++i) {
        largest = std::max<double>(largest, std::abs(columns(i, j).value));
        error = std::max(error, columns(i, j).largest_error());
      }
      most = std::max(most, error / largest);
    }
    return most;
  }

  /// Becomes the span of the columns of `image`. If that is this span to rounding, the basis stays
  /// as it is: otherwise a decaying mode that no sensor reads would be outgrown by its own rounding
  /// errors.
  ///
  /// If `coordinates` is not null, each of its columns c is rewritten so that (the new basis) times
  /// its leading entries is `image` times the old c. Its other entries belong to the lost
  /// directions. The result has rows only if it is `wanted`.
  KALMIX_NOINLINE BasisChange<Scalar> map_to(Matrix image, MatrixX<Scalar>* coordinates,
                                             bool wanted) {
    const Index n = image.rows(), count = image.cols();
    const bool stays = n == basis.rows() && count == size() && may_stay(image) && contains(image);
    // The elimination's rounding would fill in zeros of the coordinates that F keeps.
    MatrixX<Scalar> T, before;
    if (stays && coordinates) T = in_own_terms(image), before = *coordinates;
    Matrix change = wanted ? Matrix::identity(count) : Matrix(0, count);
    // A sparse row is worth up to twice a full one as a pivot, since it causes less fill-in.
    VectorX<double> worth = VectorX<double>::Zero(n);
    for (Index i = 0; i < n; ++i) {
      Index used = 0;
      for (Index j = 0; j < count; ++j) used += image(i, j).value != Scalar(0);
      if (!stays || is_pivot(i)) worth[i] = static_cast<double>(2 * count - used);
    }
    VectorX<Index> owner = VectorX<Index>::Constant(n, -1);  // The column whose pivot a row is.
    std::vector<Index> order, lost;
    const double least = least_significance();
    order.reserve(static_cast<std::size_t>(count));
    for (Index j = 0; j < count; ++j) {
      const Index i = choose_pivot(n, [&](Index k) -> auto& { return image(k, j); }, worth, least);
      if (i < 0) {
        lost.push_back(j);
        continue;
      }
      owner[i] = j, worth[i] = 0;
      if (coordinates)
        combine_rows(*coordinates, j, *coordinates, [&](Index k) { return image(i, k).value; });
      eliminate(image, change, i, j);
    }
    pivots.clear();
    for (Index i = 0; i < n; ++i) {
      if (owner[i] >= 0) pivots.push_back(i), order.push_back(owner[i]);
    }
    const auto rank = static_cast<Index>(order.size());
    if (!stays || rank < count) basis = image.columns(order.data(), rank);
    order.insert(order.end(), lost.begin(), lost.end());
    if (T.size() > 0 && rank == count) {
      move_root(*coordinates, T, std::move(before));
    } else if (coordinates && !std::is_sorted(order.begin(), order.end())) {
      const MatrixX<Scalar> unordered = *coordinates;
      for (Index j = 0; j < count; ++j) coordinates->row(j) = unordered.row(order.data()[j]);
    }
    return {change.columns(order.data(), rank), change.columns(lost.data(), count - rank)};
  }

  /// Takes column `gone` out, after adding `factors(0, j)` times it to each other column j.
  KALMIX_NOINLINE void remove(Index gone, const Matrix& factors) {
    for (Index j = 0; j < size(); ++j) {
      if (j != gone && !factors(0, j).blank()) basis.add_column(j, gone, factors(0, j));
    }
    basis.erase_column(gone);
    pivots.erase(pivots.begin() + gone);
  }

  /// Whether each column is the basis times its own entries in the pivots' rows.
  bool contains(const Matrix& image) const {
    for (Index j = 0; j < size(); ++j) {
      double largest = 0;
      for (Index i = 0; i < image.rows(); ++i)
        largest = std::max<double>(largest, std::abs(image(i, j).value));
      for (Index i = 0; i < image.rows(); ++i) {
        if (is_pivot(i)) continue;
        Tracked<Scalar> outside = -image(i, j);
        double terms = std::abs(outside.value);
        for (Index k = 0; k < size(); ++k)
          terms += outside.add_product(basis(i, k), image(pivot(k), j));
        outside.round(terms, image.place(i, j));
        if (outside.significant() || std::abs(outside.value) > tolerance::clear_change * largest)
          return false;
      }
    }
    return true;
  }

  /// The T for which an image that it `contains` is the basis times T.
  MatrixX<Scalar> in_own_terms(const Matrix& image) const {
    MatrixX<Scalar> T(size(), size());
    for (Index j = 0; j < size(); ++j) {
      for (Index i = 0; i < size(); ++i) T(i, j) = image(pivot(i), j).value;
    }
    return T;
  }

 private:
  /// Corrections by the gain are stable only together with F, so they can amplify the errors of a
  /// basis that stays. It must then move again, but as late as possible if a mode of it may decay.
  bool may_stay(const Matrix& image) const {
    bool decays = false;
    for (Index j = 0; j < size(); ++j) decays |= std::abs(image(pivot(j), j).value) < 1;
    return doubt(basis) <= (decays ? tolerance::most_doubt : tolerance::clear_change);
  }

  /// A Gauss-Jordan step on columns, which leaves row i of the image as 1 in column j alone.
  static void eliminate(Matrix& image, Matrix& change, Index i, Index j) {
    const Tracked<Scalar> lead = image(i, j);
    image.divide_column(j, lead), change.divide_column(j, lead);
    for (Index k = 0; k < image.cols(); ++k) {
      if (const Tracked<Scalar> factor = -image(i, k); k != j && !factor.blank())
        image.add_column(k, j, factor), change.add_column(k, j, factor);
      image(i, k) = {Scalar(k == j)};
    }
  }
};

}  // namespace kalmix::detail
