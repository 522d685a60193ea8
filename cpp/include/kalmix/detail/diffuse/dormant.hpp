// The unobserved part D w of a diffuse start is dormant while F D = D and no measurement depends on
// it: a regressor that is still 0, a sensor that has not started, or two terms that say the same.
// The filter of the rest of the state then needs nothing of it.
#pragma once

#include "kalmix/detail/diffuse/unobserved.hpp"
#include "kalmix/detail/series/problem.hpp"

namespace kalmix::detail {

/// Whether h' D cancels entirely, as the tracked product would find.
template <class Scalar>
bool is_blind_to(const Scalar* h, const TrackedMatrix<Scalar>& D) {
  for (Index j = 0; j < D.cols(); ++j) {
    Scalar total = 0;
    double terms = 0;
    for (Index i = 0; i < D.rows(); ++i) {
      const Scalar term = h[i] * D(i, j).value;
      total += term, terms += std::abs(term);
    }
    if (!(std::abs(total) <= tolerance::cancelled * terms)) return false;
  }
  return true;
}

/// The first step after `last` at which w is not dormant, or else the last step of the series. A
/// missing component counts only if `counts_gaps`.
template <class Scalar>
KALMIX_NOINLINE Index waking_step(const Problem<Scalar>& p, Index series, Index last,
                                  const Unobserved<Scalar>& w, bool counts_gaps) {
  Index t = last + 1;
  for (; t < p.steps - 1; ++t) {
    const bool new_F = t == last + 1 || p.F.time_stride;
    if (new_F && !w.is_fixed_by(p.F.at(series, t - 1 + p.predict_first), p.continuous())) break;
    const Scalar *z = p.z.at(series, t), *H = p.H.at(series, t);
    for (Index i = 0; i < p.m; ++i) {
      if ((counts_gaps || !is_nan(z[i])) && !is_blind_to(H + i * p.n, w.span.basis)) return t;
    }
  }
  return t;
}

}  // namespace kalmix::detail
