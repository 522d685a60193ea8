// How vectors and matrices over the state are stored.
#pragma once

#include <algorithm>

#include "kalmix/detail/linalg/simd.hpp"
#include "kalmix/detail/tolerances.hpp"

namespace kalmix::detail {

/// A state space of n dimensions. Its vectors and square, column-major matrices are padded with
/// zeros to whole SIMD blocks, so that no kernel has a remainder loop.
///
/// N is n itself when `Exact`, an upper bound that fixes the storage when not, or `Dynamic`.
template <class Scalar_, int N, bool Exact = (N != Dynamic)>
class Space {
 public:
  using Scalar = Scalar_;
  using Real = RealOf<Scalar>;

  static constexpr bool tiny = N == 1 || N == 2;
  static constexpr int width = tiny ? std::min(N, simd_width<Scalar>) : simd_width<Scalar>;
  /// The side of the square tiles that storage is padded to.
  static constexpr int block = tiny || width == 1 ? width : 4;
  static_assert(block % width == 0, "a column must be a whole number of registers");
  static constexpr int Rows = N == Dynamic ? Dynamic : (N + block - 1) / block * block;
  /// Whether the kernels' loops are unrolled,
  static constexpr bool unrolled = N != Dynamic && N <= tuning::unrolled_states;
  static constexpr int Span = unrolled ? N : Rows;
  /// whether it is at most two tiles on a side, and so too small to look for zeros or symmetry,
  static constexpr bool narrow = N != Dynamic && N < tuning::least_sparse_states;
  /// and whether the whole state fits in registers.
  static constexpr bool in_registers = N != Dynamic && N <= tuning::small_states;

  using Vector = Eigen::Matrix<Scalar, Rows, 1>;
  using Matrix = Eigen::Matrix<Scalar, Rows, Rows>;
  using Ops = Simd<Scalar, width>;

  explicit Space(Index n = N) : n_(n) {}

  KALMIX_INLINE Index n() const { return Exact ? N : n_; }
  /// How far a kernel's loop over the state runs: to n, or on into the zeros if that makes it a
  /// constant small enough to unroll. So every operand's padding must be zero.
  KALMIX_INLINE Index span() const { return unrolled ? N : n(); }
  /// n with its padding, which is also the distance between columns.
  KALMIX_INLINE Index rows() const {
    return N == Dynamic ? (n_ + block - 1) / block * block : Rows;
  }

  Vector vector() const { return Vector::Zero(rows()); }
  Matrix matrix() const { return Matrix::Zero(rows(), rows()); }

 private:
  Index n_;
};

/// A with rows of zeros added, up to `rows`.
template <class Scalar>
KALMIX_NOINLINE MatrixX<Scalar> padded(const MatrixX<Scalar>& A, Index rows) {
  MatrixX<Scalar> B = MatrixX<Scalar>::Zero(rows, A.cols());
  for (Index j = 0; j < A.cols(); ++j) std::copy_n(&A(0, j), A.rows(), &B(0, j));
  return B;
}

}  // namespace kalmix::detail
