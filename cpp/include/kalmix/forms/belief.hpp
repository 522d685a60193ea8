#pragma once

#include "kalmix/diffuse/unknown.hpp"

namespace kalmix::detail {

/// All that is known of a state, in no particular form: what one form hands to the next.
template <class Scalar>
struct Belief {
  VectorX<Scalar> mean;
  MatrixX<Scalar> spread;  ///< The covariance of the noise, or a square root of it if `rooted`.
  bool rooted = false;
  Unknown<Scalar> unknown;

  bool diffuse() const { return unknown.size() > 0; }

  /// Reads row-major arrays. `packed` is null, or as `Unknown::read` takes it.
  KALMIX_NOINLINE void read(Index n, const Scalar* x, const Scalar* P, bool is_root,
                            const Scalar* packed) {
    mean = ConstRowMajorMap<Scalar>(x, n, 1);
    spread = ConstRowMajorMap<Scalar>(P, n, n);
    rooted = is_root;
    packed ? unknown.read(n, packed) : unknown.clear();
  }

  /// Writes the mean, a square root and the unknown start. Any of the three may be null.
  KALMIX_NOINLINE void write(Scalar* x, Scalar* root, Scalar* packed) {
    const Index n = mean.size();
    if (x) std::copy_n(mean.data(), n, x);
    if (root) RowMajorMap<Scalar>(root, n, n) = as(true);
    if (packed) unknown.write(n, packed);
  }

  /// Takes a mean and a covariance whose columns are `rows` apart.
  KALMIX_NOINLINE void set(Index n, Index rows, const Moments<Scalar>& moments) {
    mean.resize(n), spread.resize(n, n), unknown.clear();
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
