// The prior on the unobserved part w of a diffuse start.
#pragma once

#include <algorithm>
#include <numeric>
#include <utility>

#include "kalmix/detail/linalg/scalar.hpp"
#include "kalmix/detail/tolerances.hpp"

namespace kalmix::detail {

/// Row j of a flat prior's root becomes the sum over k of `weight(k)` times row k of `old`, which
/// may be the root itself.
template <class Scalar, class Weight>
void combine_rows(MatrixX<Scalar>& root, Index j, const MatrixX<Scalar>& old,
                  const Weight& weight) {
  VectorX<Index> used(root.rows());
  Index count = 0;
  for (Index k = 0; k < root.rows(); ++k) {
    if (weight(k) != Scalar(0)) used[count++] = k;
  }
  for (Index c = 0; c < root.cols(); ++c) {
    Scalar total = 0;
    double terms = 0;
    for (Index k = 0; k < count; ++k) {
      const Scalar term = weight(used[k]) * old(used[k], c);
      total += term, terms += std::abs(term);
    }
    root(j, c) = std::abs(total) <= tolerance::prior_rounding * terms ? Scalar(0) : total;
  }
}

/// root = T old
template <class Scalar>
KALMIX_NOINLINE void move_root(MatrixX<Scalar>& root, const MatrixX<Scalar>& T,
                               const MatrixX<Scalar> old) {
  for (Index j = 0; j < T.rows(); ++j) combine_rows(root, j, old, [&](Index k) { return T(j, k); });
}

/// w is an infinite multiple of root diag(exp(log_scale)) times unit noise. That decides only the
/// likelihood's constant and the mean of what is still unknown. The scales are logarithms, because
/// after a long gap they can differ by more than floats can.
template <class Scalar>
struct FlatPrior {
  MatrixX<Scalar> root;
  VectorX<double> log_scale;

  /// Conditions on w[row], which leaves the columns after `first` with 0 in that row. Column
  /// `first` becomes the mean of w if w[row] is 1, and its scale the deviation of w[row].
  KALMIX_NOINLINE void split(Index row, Index first) {
    VectorX<Index> order(root.cols() - first);
    Index count = 0;
    for (Index j = first; j < root.cols(); ++j) {
      if (root(row, j) != Scalar(0)) order[count++] = j;
    }
    // Rotations from the narrowest column up, so that a wide one swamps no other.
    std::sort(order.data(), order.data() + count, [this](Index a, Index b) {
      return std::pair(log_scale[a], a) < std::pair(log_scale[b], b);
    });
    Index held = count > 0 ? order[0] : first;
    for (Index k = 1; k < count; ++k) held = rotate(row, held, order[k]);
    // Only underflow can leave a row of zeros.
    if (count == 0) root.col(held).setZero(), root(row, held) = 1;
    const Scalar lead = root(row, held);
    if (lead != Scalar(1)) root.col(held) /= lead, log_scale[held] += std::log(std::abs(lead));
    root.col(held).swap(root.col(first));
    std::swap(log_scale[held], log_scale[first]);
  }

  /// Keeps the first `count` entries of w, and returns the regression coefficients of the others on
  /// them. It leaves the root triangular but for the order of its rows, so that its columns cannot
  /// become parallel.
  KALMIX_NOINLINE MatrixX<Scalar> keep_leading(Index count) {
    VectorX<Index> rows(count);
    std::iota(rows.data(), rows.data() + count, Index{0});
    for (Index j = 0; j < root.cols() && count > 0; ++j) {
      const double size = root.col(j).head(count).cwiseAbs().maxCoeff();
      if (size > 0 && size != 1) root.col(j) /= size, log_scale[j] += std::log(size);
    }
    for (Index k = 0; k < count; ++k) {
      std::swap(rows[k], rows[widest_row(rows, k)]);
      split(rows[k], k);
    }
    const Index rest = root.rows() - count;
    MatrixX<Scalar> coefficients(rest, count);
    if (rest == 0) return coefficients;
    for (Index k = count - 1; k >= 0; --k) {
      for (Index i = 0; i < rest; ++i) {
        Scalar total = root(count + i, k);
        for (Index j = k + 1; j < count; ++j) total -= coefficients(i, rows[j]) * root(rows[j], k);
        coefficients(i, rows[k]) = total;
      }
    }
    root.conservativeResize(count, count), log_scale.conservativeResize(count);
    bound(coefficients.data(), coefficients.size());
    return coefficients;
  }

  /// w = T w, for an invertible T.
  void move(const MatrixX<Scalar>& T) { move_root(root, T, root), keep_leading(T.rows()); }

  /// Conditions on w[row] and drops it. Returns its log-deviation, and writes the regression
  /// coefficients of the other entries on it.
  KALMIX_NOINLINE double remove(Index row, VectorX<Scalar>& coefficients) {
    split(row, 0);
    const Index size = root.rows() - 1;
    FlatPrior rest{MatrixX<Scalar>(size, size), log_scale.tail(size)};
    coefficients.resize(size);
    for (Index i = 0; i < size; ++i) {
      coefficients[i] = root(i + (i >= row), 0);
      for (Index j = 0; j < size; ++j) rest.root(i, j) = root(i + (i >= row), j + 1);
    }
    bound(coefficients.data(), size);
    const double log_deviation = log_scale[0];
    *this = std::move(rest);
    return log_deviation;
  }

  /// The root with its scales, as far as floats can show them.
  MatrixX<Scalar> directions() const {
    MatrixX<Scalar> scaled = root;
    const double widest = root.size() > 0 ? log_scale.maxCoeff() : 0;
    for (Index j = 0; j < root.cols(); ++j)
      scaled.col(j) *= std::exp(std::max(log_scale[j] - widest, tolerance::least_log_scale));
    return scaled;
  }

 private:
  /// Rotates two columns so that one has 0 in `row`, and returns the other.
  Index rotate(Index row, Index large, Index other) {
    double excess = std::log(std::abs(root(row, other) / root(row, large))) + log_scale[other] -
                    log_scale[large];
    if (excess > 0) std::swap(large, other), excess = -excess;
    const Scalar ratio = root(row, other) / root(row, large);
    const double share = std::exp(2 * excess), growth = std::log1p(share) / 2;
    const Scalar back = share > 0 ? share / (1 + share) / ratio : Scalar(0);
    for (Index i = 0; i < root.rows(); ++i) {
      const Scalar left = root(i, other) - ratio * root(i, large);
      const bool zero =
          i == row || std::abs(left) <= tolerance::prior_rounding * std::abs(root(i, other));
      root(i, other) = zero ? Scalar(0) : left;
      root(i, large) += back * root(i, other);
    }
    log_scale[large] += growth, log_scale[other] -= growth;
    return large;
  }

  /// The place, from `first` on in `rows`, of the largest entry of the widest of those columns.
  Index widest_row(const VectorX<Index>& rows, Index first) const {
    const double* scales = log_scale.data();
    const Index j = std::max_element(scales + first, scales + log_scale.size()) - scales;
    Index best = first;
    for (Index k = first + 1; k < rows.size(); ++k) {
      if (std::abs(root(rows[k], j)) > std::abs(root(rows[best], j))) best = k;
    }
    return best;
  }

  static void bound(Scalar* coefficients, Index count) {
    const auto moderate = [](Scalar coefficient) {
      return std::abs(coefficient) <= tolerance::most_leverage;
    };
    if (!std::all_of(coefficients, coefficients + count, moderate))
      std::fill_n(coefficients, count, Scalar(0));
  }
};

}  // namespace kalmix::detail
