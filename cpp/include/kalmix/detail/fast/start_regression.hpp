// The diffuse columns of an easy start, and the regression on them. The state is x + A u + noise,
// and each innovation v of the filter for u = 0 is a row of v = h' A u + noise.
#pragma once

#include "kalmix/detail/linalg/triangularize.hpp"
#include "kalmix/detail/step/transition.hpp"

namespace kalmix::detail {

/// The rows are rotated into L' u = b + unit noise, with L lower triangular. No rank is judged:
/// `solve` refuses unless the problem is so well conditioned that rounding cannot have made it so.
class StartRegression {
 public:
  using Space = detail::Space<double, Dynamic>;

  double squares = 0;  ///< Of the residuals.

  explicit StartRegression(Index n) : space_(n), row_(space_.vector()), work_(space_.matrix()) {}

  Index size() const { return q_; }

  /// `A` is padded.
  void begin(const MatrixX<double>& A) {
    q_ = A.cols(), squares = read_ = widest_ = 0;
    work_.setZero(), L_ = At_ = work_, diagonal_ = b_ = space_.vector();
    copy(space_, work_.data(), A.data(), q_);
    adjoint(space_, At_.data(), work_.data());
    note_width();
  }

  /// Writes the padded columns of A.
  void columns(double* to) {
    adjoint(space_, work_.data(), At_.data());
    copy(space_, to, work_.data(), q_);
  }

  /// A = F A
  void predict(const Transition<double>& transition) {
    if (transition.sparse) {
      transition.sparse->multiply_adjoint(space_, work_.data(), At_.data(), nullptr);
    } else {
      multiply<adjoint_right>(space_, work_.data(), At_.data(), transition.F.data());
    }
    copy(space_, At_.data(), work_.data(), space_.n());
    note_width();
  }

  /// Follows a scalar update with gain K, and writes the innovation's derivatives in u, -h' A.
  void update(const double* h, const double* K, double weight, double v, double* slopes) {
    double* row = row_.data();
    apply(space_, row, At_.data(), h);
    for (Index j = 0; j < q_; ++j) slopes[j] = -row[j];
    // A = A - K h' A
    subtract_outer(space_, At_.data(), row, K);
    read_ += weight * dot(space_, h, h);
    set_scaled(space_, row, row, std::sqrt(weight)), v *= std::sqrt(weight);
    for (Index j = 0; j < q_; ++j) {
      const double lead = std::exchange(row[j], 0.0),
                   next = std::sqrt(abs2(diagonal_[j]) + abs2(lead));
      if (!(abs2(next) > tiny<double>) || lead == 0) continue;
      const double cosine = diagonal_[j] / next, sine = lead / next;
      rotate_columns(space_, &L_(0, j), row, cosine, sine);
      v = cosine * v - sine * std::exchange(b_[j], cosine * b_[j] + sine * v);
      diagonal_[j] = next;
    }
    squares += v * v;
  }

  /// Adds E(A u) to the padded `mean`, and writes P + cov(A u) to `cov`. False, with nothing done,
  /// if u is not well determined.
  bool solve(double* mean, const double* P, double* cov) {
    const double most = abs2(tolerance::most_cancellation) / (read_ * widest_);
    double size = 0;
    for (Index j = 0; j < q_; ++j) size += 1 / abs2(diagonal_[j]);
    if (!(size < most && most < infinity<double>)) return false;
    inverse_ = space_.matrix(), size = 0;
    for (Index j = 0; j < q_; ++j) {
      double* column = &inverse_(0, j);
      column[j] = 1;
      for (Index k = j; k < q_; ++k)
        add_scaled(space_, column, &L_(0, k), -(column[k] /= diagonal_[k]));
      size += dot(space_, column, column);
    }
    if (!(size < most)) return false;
    // A u = B (b + unit noise), for B = A inv(L')
    B_ = space_.matrix();
    multiply(space_, work_.data(), inverse_.data(), At_.data());
    adjoint(space_, B_.data(), work_.data());
    apply(space_, mean, B_.data(), b_.data(), static_cast<const double*>(mean), q_);
    multiply<adjoint_right | lower_only>(space_, cov, B_.data(), B_.data(), P, q_);
    mirror(space_, cov);
    return true;
  }

  /// After `solve`: the log-determinant of the information on u,
  double log_determinant() const {
    double total = 0;
    for (Index j = 0; j < q_; ++j) total += 2 * std::log(diagonal_[j]);
    return total;
  }
  /// and the matrix that turns [1, u] into [mean, root] of u, with `columns` columns.
  MatrixX<double> posterior(Index columns) const {
    MatrixX<double> all = MatrixX<double>::Zero(1 + q_, columns);
    all(0, 0) = 1;
    for (Index i = 0; i < q_; ++i) {
      all(1 + i, 0) = dot(space_, &inverse_(0, i), b_.data());
      for (Index j = i; j < q_; ++j) all(1 + i, 1 + j) = inverse_(j, i);
    }
    return all;
  }

 private:
  void note_width() {
    const Space whole(space_.rows() * space_.n());
    widest_ = std::max(dot(whole, At_.data(), At_.data()), widest_);
  }

  Space space_;
  Index q_ = 0;
  /// The sum of |h|^2 / S, and the largest |A|^2 so far. Their product bounds the squares of all
  /// the terms that the rows are summed from.
  double read_ = 0, widest_ = 0;
  VectorX<double> row_, diagonal_, b_;
  /// A', and L below its diagonal. Both are square, with zeros for the states beyond q.
  MatrixX<double> At_, L_;
  MatrixX<double> work_, inverse_, B_;
};

}  // namespace kalmix::detail
