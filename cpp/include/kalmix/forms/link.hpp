#pragma once

#include "kalmix/dense/scalar.hpp"

namespace kalmix::detail {

/// Ties one step of the square-root form to the step before, for the smoother.
///
/// The form's state is x + L e + A u with e unit noise and u the unknown start. Each step turns e
/// by an orthogonal matrix. The link follows those turns, so that the earlier (e, u) is
///
///     mean + factor e + columns u + noise (unit noise that no later step sees)
///
/// in terms of the present one. Going back through it inverts nothing.
template <class Scalar>
struct Link {
  using Real = RealOf<Scalar>;

  VectorX<Scalar> mean;
  MatrixX<Scalar> factor;  ///< n columns, then workspace.
  MatrixX<Scalar> columns;
  MatrixX<Scalar> noise;  ///< `noises` columns are used.
  Index n = 0, noises = 0;

  /// Starts as the identity.
  void begin(Index states, Index q) {
    n = states, noises = 0;
    mean.setZero(n + q), first_.setZero(n + q);
    factor.setZero(n + q, 2 * n), columns.setZero(n + q, q), noise.resize(n + q, n + q);
    for (Index i = 0; i < n; ++i) factor(i, i) = 1;
    for (Index i = 0; i < q; ++i) columns(n + i, i) = 1;
  }

  void exchange(Index a, Index b) { factor.col(a).swap(factor.col(b)); }

  void reflect(Index from, Index count, const Scalar* normal, Real tau) {
    for (Index j = 0; j < count; ++j) first_ += factor.col(from + j) * normal[j];
    for (Index j = 0; j < count; ++j) factor.col(from + j) -= first_ * (tau * conjugate(normal[j]));
    first_.setZero();
  }

  void rotate(Index j, Real cosine, Scalar sine) {
    for (Index i = 0; i < first_.size(); ++i) {
      const Scalar held = first_[i];
      first_[i] = held * cosine + factor(i, j) * conjugate(sine);
      factor(i, j) = factor(i, j) * cosine - held * sine;
    }
  }

  /// After the rotations of a measurement whose innovation is value - row' u.
  void measured(Scalar value, const VectorX<Scalar>& row, Real weight) {
    first_ *= std::sqrt(weight);
    mean += first_ * value;
    for (Index j = 0; j < row.size(); ++j) columns.col(j) -= first_ * row[j];
    first_.setZero();
  }

  /// After the reflections that took `count` extra columns out of the form's factor.
  void reduced(Index count) {
    noise.middleCols(noises, count) = factor.middleCols(n, count);
    factor.middleCols(n, count).setZero();
    noises += count;
  }

 private:
  VectorX<Scalar> first_;
};

}  // namespace kalmix::detail
