// Writes a state's moments to the caller's unpadded, row-major arrays.
#pragma once

#include "kalmix/detail/linalg/kernels.hpp"
#include "kalmix/detail/series/outputs.hpp"
#include "kalmix/detail/step/results.hpp"

namespace kalmix::detail {

/// Sets to infinity, with its sign, each entry of the n x n matrix `to` in which left right' is
/// not zero. Both have `count` columns, `rows` apart.
template <class Scalar>
KALMIX_NOINLINE void mark_infinite(Scalar* to, Index n, const Scalar* left, const Scalar* right,
                                   Index rows, Index count) {
  // A run of entries of known length is summed in registers.
  const auto mark = [&](Index i, Index j, auto length) KALMIX_INLINE_LAMBDA {
    Scalar total[length] = {};
    RealOf<Scalar> terms[length] = {};
    for (Index k = 0; k < count; ++k) {
      const Scalar factor = left[k * rows + i];
      for (int c = 0; c < length; ++c) {
        const Scalar term = factor * conjugate(right[k * rows + j + c]);
        total[c] += term, terms[c] += std::abs(term);
      }
    }
    for (int c = 0; c < length; ++c) {
      if (std::abs(total[c]) > tolerance::unrelated * terms[c])
        to[i * n + j + c] = std::copysign(infinity<Scalar>, real_part(total[c]));
    }
  };
  constexpr int run = 2 * simd_width<Scalar>;
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; n < run && j < n; ++j) mark(i, j, Count<1>{});
    for (Index j = 0; n >= run && j < n; j += run) mark(i, std::min(j, n - run), Count<run>{});
  }
}

template <class Space, class Scalar>
KALMIX_INLINE void store_cov(const Space& space, Scalar* to, const Moments<Scalar>& state) {
  const Index n = space.n(), rows = space.rows();
  for (Index i = 0; i < n; ++i) store_column<true>(space, to + i * n, state.cov + i * rows);
  if (state.infinite_count > 0)
    mark_infinite(to, n, state.infinite, state.infinite, rows, state.infinite_count);
}

template <class Space, class Scalar>
KALMIX_INLINE void store(const Space& space, const Outputs<Scalar>& out, Index t,
                         const Moments<Scalar>& state) {
  if (out.mean) store_column<false>(space, out.mean[t], state.mean);
  if (out.cov) store_cov(space, out.cov[t], state);
  if (out.std) {
    for (Index i = 0; i < space.n(); ++i) {
      out.std[t][i] = std::sqrt(real_part(state.cov[i * (space.rows() + 1)]));
      for (Index k = 0; k < state.infinite_count; ++k) {
        if (state.infinite[k * space.rows() + i] != Scalar(0)) out.std[t][i] = infinity<Scalar>;
      }
    }
  }
}

/// Stores a smoothed state, and adds its covariance to the sum that EM needs.
template <class Space, class Scalar>
KALMIX_INLINE void store_smoothed(const Space& space, const Outputs<Scalar>& out, Index t,
                                  const Moments<Scalar>& state) {
  store(space, out, t, state);
  if (KALMIX_UNLIKELY(out.cov_sum.data)) {
    for (Index i = 0; i < space.n(); ++i) {
      for (Index j = 0; j < space.n(); ++j) {
        out.cov_sum[0][i * space.n() + j] += state.cov[j * space.rows() + i];
      }
    }
  }
}

}  // namespace kalmix::detail
