#pragma once

#include "kalmix/forms/evidence.hpp"

namespace kalmix::detail {

/// All that is known of a state, in no particular form: what one form hands to the next.
///
/// The state is mean + A u + noise, with `evidence` about the unknown u. A has no columns once the
/// start is known.
template <class Scalar>
struct Belief {
  VectorX<Scalar> mean;
  MatrixX<Scalar> spread;  ///< The covariance of the noise, or a square root of it if `rooted`.
  bool rooted = false;
  MatrixX<Scalar> A;
  Evidence<Scalar> evidence;

  bool diffuse() const { return A.cols() > 0; }

  /// Reads row-major arrays. `unknown` may be null; see `write` for its layout.
  KALMIX_NOINLINE void read(Index n, const Scalar* x, const Scalar* P, bool is_root,
                            const Scalar* unknown) {
    mean = ConstRowMajorMap<Scalar>(x, n, 1);
    spread = ConstRowMajorMap<Scalar>(P, n, n);
    rooted = is_root;
    const ConstRowMajorMap<Scalar> packed(unknown, unknown ? 2 * n + 2 : 0, n);
    Index q = 0;
    while (unknown && q < n && packed(n + q, q) != Scalar(0)) ++q;
    A.resize(n, q);
    evidence.reset(q);
    if (q == 0) return;
    A = packed.topLeftCorner(n, q);
    evidence.U = packed.block(n, 0, q, q);
    evidence.b = packed.row(2 * n).head(q).transpose();
    evidence.d = packed.row(2 * n + 1).head(q).real().transpose();
  }

  /// Writes the mean, a square root, and the 2n + 2 rows [A; U; b; d] with zeros for the
  /// unknowns that there are not. Any of the three may be null.
  KALMIX_NOINLINE void write(Scalar* x, Scalar* root, Scalar* unknown) {
    const Index n = mean.size(), q = A.cols();
    if (x) std::copy_n(mean.data(), n, x);
    if (root) RowMajorMap<Scalar>(root, n, n) = as(true);
    if (!unknown) return;
    RowMajorMap<Scalar> packed(unknown, 2 * n + 2, n);
    packed.setZero();
    if (q == 0) return;
    packed.topLeftCorner(n, q) = A;
    packed.block(n, 0, q, q) = evidence.U;
    packed.row(2 * n).head(q) = evidence.b.transpose();
    packed.row(2 * n + 1).head(q) = evidence.d.transpose().template cast<Scalar>();
  }

  /// Takes a mean and a covariance whose columns are `rows` apart.
  KALMIX_NOINLINE void set(Index n, Index rows, const Moments<Scalar>& moments) {
    mean.resize(n), spread.resize(n, n), A.resize(n, 0);
    for (Index j = 0; j < n; ++j) {
      mean[j] = moments.mean[j];
      for (Index i = 0; i < n; ++i) spread(i, j) = moments.cov[j * rows + i];
    }
    rooted = false;
  }

  /// The spread as a square root, or as a covariance.
  KALMIX_NOINLINE const MatrixX<Scalar>& as(bool root) {
    if (root == rooted) return spread;
    const Index n = mean.size();
    other_.resize(n, n);
    if (root) {
      factor_.compute(n, spread).root(other_);
    } else {
      for (Index j = 0; j < n; ++j) {
        for (Index i = j; i < n; ++i) {
          other_(j, i) = conjugate(other_(i, j) = spread.row(j).dot(spread.row(i)));
        }
        other_(j, j) = real_part(other_(j, j));
      }
    }
    return other_;
  }

 private:
  MatrixX<Scalar> other_;
  Ldl<Scalar> factor_;
};

/// Starts a form from a belief that is not diffuse.
template <class Form, class Scalar>
Status adopt(Form& form, Belief<Scalar>& belief) {
  return form.assign(belief.mean, belief.as(Form::rooted));
}

template <class Form, class Scalar>
void hand_over(const Form& form, Belief<Scalar>& belief) {
  belief.set(form.space.n(), form.space.rows(), form.moments(true));
}

}  // namespace kalmix::detail
