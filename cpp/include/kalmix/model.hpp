#pragma once

#include <Eigen/Core>

namespace kalmix {

/// x <- F x + B u + w and z = H x + v, with cov(w) = Q and cov(v) = R.
///
/// N counts states, M measurements and U controls. F starts as the identity and the rest as zeros.
template <class Scalar, int N, int M, int U = 0>
struct Model {
  static_assert(N > 0 && M > 0 && U >= 0, "the sizes must be known at compile time");

  Eigen::Matrix<Scalar, N, N> F = Eigen::Matrix<Scalar, N, N>::Identity();
  Eigen::Matrix<Scalar, M, N> H = Eigen::Matrix<Scalar, M, N>::Zero();
  Eigen::Matrix<Scalar, N, N> Q = Eigen::Matrix<Scalar, N, N>::Zero();
  Eigen::Matrix<Scalar, M, M> R = Eigen::Matrix<Scalar, M, M>::Zero();
  Eigen::Matrix<Scalar, N, U> B = Eigen::Matrix<Scalar, N, U>::Zero();
};

}  // namespace kalmix
