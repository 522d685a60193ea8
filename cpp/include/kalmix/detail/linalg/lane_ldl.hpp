// The factorisation of a covariance in each lane. Lanes cannot pivot apart, so it serves only
// matrices that are far from singular, and says how far.
#pragma once

#include <vector>

#include "kalmix/detail/linalg/lanes.hpp"

namespace kalmix::detail {

/// A = L diag(pivot) L', with L unit lower triangular.
class LaneLdl {
 public:
  explicit LaneLdl(Index size)
      : size_(size), entries_(static_cast<std::size_t>(size * (size + 3))) {}

  KALMIX_INLINE Lanes& L(Index i, Index j) { return entries_.data()[i * size_ + j]; }
  KALMIX_INLINE Lanes& pivot(Index i) { return L(i, i); }

  /// Reads A(i, j) at `A[i * stride + j]`, for j <= i. Gives 0 in the lanes where all the other
  /// variables leave each at least `least_share` of its variance, and more in the rest.
  KALMIX_NOINLINE Lanes compute(const Lanes* A, Index stride) {
    Lanes *weight = &L(size_, 0), *row = weight + size_, *precision = row + size_, doubt = 0;
    for (Index i = 0; i < size_; ++i) {
      Lanes left = A[i * stride + i];
      for (Index j = 0; j < i; ++j) {
        Lanes total = A[i * stride + j];
        for (Index k = 0; k < j; ++k) total -= row[k] * L(j, k);
        row[j] = total, L(i, j) = total * weight[j], left -= total * L(i, j);
      }
      pivot(i) = left, precision[i] = weight[i] = Lanes(1) / left;
      doubt += left.outside(tiny<double>, std::numeric_limits<double>::max());
      // Row i of inv(L) adds to the diagonal of inv(A).
      for (Index j = i - 1; j >= 0; --j) {
        Lanes total = Lanes(0) - L(i, j);
        for (Index k = i - 1; k > j; --k) total -= row[k] * L(k, j);
        row[j] = total, precision[j] += total * weight[i] * total;
      }
    }
    for (Index i = 0; i < size_; ++i)
      doubt += (precision[i] * A[i * stride + i]).outside(0, 1 / tolerance::least_share);
    return doubt;
  }

 private:
  Index size_;
  std::vector<Lanes> entries_;  ///< L row by row, and three rows of workspace.
};

}  // namespace kalmix::detail
