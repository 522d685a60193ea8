// Where a fast phase meets a square-root one, a smoother changes its terms. The fast one has r and
// N. The other has the mean and a root of (e, w) given all the data, for a state x + L e + D w.
#pragma once

#include "kalmix/detail/smooth/dormant_sweep.hpp"

namespace kalmix::detail {

/// e has mean L' r and covariance I - L' N L, and its covariance with w's normals is L' M.
template <class Scalar>
KALMIX_NOINLINE void from_r_and_N(const MatrixX<Scalar>& L, const BackwardState<Scalar>& r_and_N,
                                  Columns<Scalar>& mean, Columns<Scalar>& root) {
  const DormantState<Scalar>* dormant = r_and_N.dormant;
  const Index n = L.rows(), f = dormant ? dormant->w.rows() : 0;
  const MatrixX<Scalar> Lt = L.adjoint();
  mean.set_zero(n + f, 1), root.set_zero(n + f, n + f);
  mean.set_block(0, 0, times<Scalar>(Lt, r_and_N.r));
  MatrixX<Scalar> cov = MatrixX<Scalar>::Identity(n, n) - times(Lt, times(r_and_N.N, L));
  if (dormant) {
    const MatrixX<Scalar> shared = times(Lt, dormant->M);
    mean.set_block(n, 0, dormant->w.leftCols(1));
    root.set_block(0, n, shared), root.set_block(n, n, dormant->w.rightCols(f));
    cov -= times<Scalar>(shared, shared.adjoint());
  }
  Ldl<Scalar>().compute(n, cov).root(root);
}

/// inv(C C') C, over the range of C.
template <class Scalar>
MatrixX<Scalar> solved_by_own_square(MatrixX<Scalar> C) {
  const Index n = C.rows();
  Ldl<Scalar> factor;
  factor.compute(n, times<Scalar>(C, C.adjoint()));
  VectorX<Scalar> column(n);
  for (Index j = 0; j < C.cols(); ++j) {
    for (Index k = 0; k < n; ++k) column[k] = C(factor.order[k], j);
    factor.solve_lower(column.data());
    for (Index k = 0; k < n; ++k) column[k] = k < factor.rank ? column[k] / factor.pivot[k] : 0;
    factor.solve_upper(column.data());
    for (Index k = 0; k < n; ++k) C(factor.order[k], j) = column[k];
  }
  return C;
}

/// The inverse. `readout` starts with [L D], where D has f columns and L may be wide.
template <class Scalar>
KALMIX_NOINLINE void to_r_and_N(const Columns<Scalar>& readout, Index f,
                                const Columns<Scalar>& mean, const Columns<Scalar>& root,
                                BackwardState<Scalar>& r_and_N) {
  const Index n = readout.rows(), k = mean.rows() - f, count = std::max(root.cols(), f);
  // With its rows first in a triangular root, w depends on the first f normals alone.
  Columns<Scalar> turned;
  Reflection<Scalar> reflection;
  turned.set_zero(f + k, count);
  turned.set_block(0, 0, root.block(k, 0, f, root.cols()));
  turned.set_block(f, 0, root.block(0, 0, k, root.cols()));
  triangularize(turned.space(), turned.col(0), count, reflection, NoFollower{});

  const MatrixX<Scalar> K = solved_by_own_square(readout.block(0, 0, n, k));
  const MatrixX<Scalar> e_root = turned.block(f, 0, k, count);
  const MatrixX<Scalar> told =
      MatrixX<Scalar>::Identity(k, k) - times<Scalar>(e_root, e_root.adjoint());
  r_and_N.r = times(K, mean.block(0, 0, k, 1));
  r_and_N.N = times<Scalar>(times(K, told), K.adjoint());
  for (Index j = 0; j < n; ++j) {
    for (Index i = 0; i < j; ++i) r_and_N.N(i, j) = conjugate(r_and_N.N(j, i));
    r_and_N.N(j, j) = real_part(r_and_N.N(j, j));
  }

  DormantState<Scalar>& dormant = *r_and_N.dormant;
  dormant.M = times(K, turned.block(f, 0, k, f));
  dormant.w.resize(f, 1 + f);
  dormant.w.leftCols(1) = mean.block(k, 0, f, 1), dormant.w.rightCols(f) = turned.block(0, 0, f, f);
  dormant.state = times(readout.block(0, k, n, f), dormant.w);
}

}  // namespace kalmix::detail
