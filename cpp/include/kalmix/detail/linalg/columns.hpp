#pragma once

#include "kalmix/detail/linalg/multiply.hpp"

namespace kalmix::detail {

/// A matrix whose shape changes from step to step. It is padded for the kernels, and keeps its
/// memory when it shrinks.
template <class Scalar>
class Columns {
 public:
  using Space = detail::Space<Scalar, Dynamic>;
  using View = Eigen::Map<MatrixX<Scalar>, 0, Eigen::OuterStride<>>;

  const Space& space() const { return space_; }
  Index rows() const { return space_.n(); }
  Index cols() const { return cols_; }
  KALMIX_INLINE Scalar* col(Index j) { return entries_.data() + j * space_.rows(); }
  KALMIX_INLINE const Scalar* col(Index j) const { return entries_.data() + j * space_.rows(); }
  Scalar& operator()(Index i, Index j) { return col(j)[i]; }
  const Scalar& operator()(Index i, Index j) const { return col(j)[i]; }
  View view() { return View(col(0), rows(), cols_, Eigen::OuterStride<>(space_.rows())); }

  KALMIX_NOINLINE MatrixX<Scalar> block(Index i, Index j, Index rows, Index cols) const {
    MatrixX<Scalar> part(rows, cols);
    for (Index k = 0; k < cols; ++k) std::copy_n(col(j + k) + i, rows, part.data() + k * rows);
    return part;
  }
  KALMIX_NOINLINE void set_block(Index i, Index j, const MatrixX<Scalar>& part) {
    for (Index k = 0; k < part.cols(); ++k)
      std::copy_n(part.data() + k * part.rows(), part.rows(), col(j + k) + i);
  }

  /// The entries are then undefined, padding included. The first columns stay if `rows` does.
  KALMIX_INLINE void resize(Index rows, Index cols) {
    space_ = Space(rows), cols_ = cols;
    // A product reads and writes whole tiles of columns.
    const Index size = space_.rows() * Space(cols).rows();
    if (KALMIX_UNLIKELY(entries_.size() < size)) grow(size);
  }

  KALMIX_NOINLINE void set_zero(Index rows, Index cols) {
    resize(rows, cols);
    detail::set_zero(Space(space_.rows() * cols), col(0));
  }

  /// Appends `count` padded columns.
  KALMIX_NOINLINE void append(const Scalar* columns, Index count) {
    resize(rows(), cols_ + count);
    copy(space_, col(cols_ - count), columns, count);
  }

  /// Becomes A B, or adds that, for the `depth` padded columns of A and B's rows from `first` on.
  template <bool Adds = false>
  void set_product(const Space& space, const Scalar* A, Index depth, const Columns& B,
                   Index first = 0) {
    resize(space.n(), B.cols());
    const auto start = [&] {
      if constexpr (Adds) {
        return static_cast<const Scalar*>(col(0));
      } else {
        return nullptr;
      }
    }();
    if (cols_ == 1) return apply(space, col(0), A, B.col(0) + first, start, depth);
    multiply_columns(space, col(0), A, B.col(0) + first, B.space().rows(), start, depth, cols_);
  }

 private:
  KALMIX_NOINLINE void grow(Index size) {
    const Index before = entries_.size();
    entries_.conservativeResize(size);
    std::fill(entries_.data() + before, entries_.data() + size, Scalar(0));
  }

  Space space_{0};
  Index cols_ = 0;
  VectorX<Scalar> entries_;
};

/// A B, for matrices that are not padded and are multiplied once in a series.
template <class Scalar>
KALMIX_NOINLINE MatrixX<Scalar> times(const MatrixX<Scalar>& A, const MatrixX<Scalar>& B) {
  return A * B;
}

}  // namespace kalmix::detail
