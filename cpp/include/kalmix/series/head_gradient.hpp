// The gradient over the head of a series, whose start may be diffuse.
#pragma once

#include "kalmix/forms/diffuse.hpp"
#include "kalmix/series/gradient.hpp"

namespace kalmix::detail {

/// Adds a finite variance to each diffuse state, on the scale of the noise that reaches it. That
/// changes no result, and keeps an exact sensor's innovation from having no variance given u.
template <class Scalar>
void cushion(Belief<Scalar>& start, const Transition<Scalar>& move) {
  const Index n = start.mean.size();
  VectorX<Scalar> variance(n);
  for (Index i = 0; i < n; ++i) variance[i] = move.W(i, i);
  for (Index round = 0; round < n; ++round) {
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n && variance[i] == 0; ++j)
        variance[i] = abs2(move.F(i, j)) * variance[j];
    }
  }
  for (Index i = 0; i < n; ++i) {
    if ((start.A.row(i).array() != 0).any()) start.spread(i, i) += variance[i];
  }
}

template <class Scalar>
class HeadGradient {
 public:
  explicit HeadGradient(const Problem<Scalar>& problem)
      : p_(problem), space_(problem.n), tape_(0, 0), sweep_(space_, problem) {}

  void begin(Index unknowns) { tape_ = Tape<Scalar>(space_.rows(), p_.m, 1 + unknowns); }

  Tape<Scalar>& tape(Index first, Index t) {
    tape_.cover(first, t + 1);
    return tape_;
  }

  /// Records the moments of step t, as if u were given.
  void keep(Index t, const DiffuseForm<Scalar>& form) {
    tape_.keep(space_, t, form.state.given.moments(true));
    copy(space_, tape_.mean(t) + space_.rows(), form.state.A.data(), form.unknowns());
  }

  /// `form` stands at step `last` with u not folded; `pull` is null if no tail follows.
  void backward(const Stretch& stretch, Index last, DiffuseForm<Scalar>& form,
                const Pull<Scalar>* pull, Steps<Scalar>& steps, const Outputs<Scalar>& out) {
    const auto& u = form.estimate();
    const Index q = form.unknowns(), rank = u.root.cols();
    // The columns on the tape are [1, u]; `blend` turns them into [mean, root] of u given all data.
    MatrixX<Scalar> blend = MatrixX<Scalar>::Zero(1 + q, 1 + q);
    blend(0, 0) = 1;
    blend.col(0).tail(q) = u.mean;
    blend.block(1, 1, q, rank) = u.root;
    sweep_.begin(1 + q);
    if (pull) join(*pull, form.state.A.topRows(p_.n), blend);
    for (Index t = stretch.first; t <= last; ++t) {
      Eigen::Map<MatrixX<Scalar>> means(tape_.mean(t), space_.rows(), 1 + q);
      means = times(means, blend);
      if (!stretch.measures(t)) continue;
      steps.read(t);
      Eigen::Map<MatrixX<Scalar>> innovations(tape_.gains(t).innovation, 1 + q,
                                              steps.sensor.count());
      innovations = times(blend.transpose(), innovations);
    }
    if (pull && stretch.measures(last)) sweep_.back_over_last_update(last, steps, tape_, out);
    sweep_.sweep(stretch.first, pull ? last : last + 1, stretch, steps, tape_, out);
    sweep_.add_state_derivatives(out.dx0.data, out.dP0.data);
  }

 private:
  KALMIX_NOINLINE static MatrixX<Scalar> times(const MatrixX<Scalar>& A, const MatrixX<Scalar>& B) {
    return A * B;
  }

  /// The tail saw u's share B B' as part of P. Given its data, the unit noise behind B has mean
  /// B' r and covariance C = I - B' N B; given u, the curvature is N + N B inv(C) B' N.
  void join(const Pull<Scalar>& pull, const MatrixX<Scalar>& A, MatrixX<Scalar>& blend) {
    const Index n = p_.n, q = A.cols();
    const MatrixX<Scalar> root = blend.bottomRightCorner(q, q), B = times(A, root),
                          Bt = B.transpose();
    MatrixX<Scalar> BtN = times(Bt, pull.N), shrink(q, q), slopes = MatrixX<Scalar>::Zero(n, q);
    const MatrixX<Scalar> C = MatrixX<Scalar>::Identity(q, q) - times(BtN, B);
    Ldl<Scalar> factor;
    factor.compute(q, C).root(shrink);
    VectorX<Scalar> column(q);
    for (Index i = 0; i < n; ++i) {
      for (Index k = 0; k < q; ++k) column[k] = BtN(factor.order[k], i);
      factor.unmix(column.data());
      for (Index k = 0; k < factor.rank; ++k)
        slopes(i, k) = -column[k] / std::sqrt(factor.pivot[k]);
    }
    blend.col(0).tail(q) += times(root, times(Bt, pull.r)).col(0);
    blend.bottomRightCorner(q, q) = times(root, shrink);
    sweep_.r.col(0).head(n) = pull.r;
    sweep_.r.block(0, 1, n, q) = slopes;
    sweep_.N.topLeftCorner(n, n) = pull.N + times(slopes, slopes.transpose());
  }

  const Problem<Scalar>& p_;
  Space<Scalar, Dynamic> space_;
  Tape<Scalar> tape_;
  GradientSweep<Space<Scalar, Dynamic>> sweep_;
};

}  // namespace kalmix::detail
