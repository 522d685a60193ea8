// The unobserved part D w of a diffuse start is dormant while F keeps it in the span of D and no
// measurement depends on it: a regressor that is still 0, a sensor that has not started, or two
// terms that say the same. The filter of the rest of the state then needs nothing of it.
#pragma once

#include <optional>

#include "kalmix/detail/diffuse/unobserved.hpp"
#include "kalmix/detail/series/problem.hpp"

namespace kalmix::detail {

template <class Scalar>
struct Dormancy {
  Index end;               ///< The step after it.
  MatrixX<Scalar> motion;  ///< The T for which F D = D T, or empty if that is the identity.
};

/// Whether h' D is only rounding.
template <class Scalar>
bool is_blind_to(const Scalar* h, const Unobserved<Scalar>& w) {
  const TrackedMatrix<Scalar>& D = w.span.basis;
  bool cancels = true;
  for (Index j = 0; j < D.cols(); ++j) {
    Scalar total = 0;
    double terms = 0;
    for (Index i = 0; i < D.rows(); ++i) {
      const Scalar term = h[i] * D(i, j).value;
      total += term, terms += std::abs(term);
    }
    if (!(std::abs(total) <= tolerance::dormant_rounding * terms)) return false;
    cancels &= std::abs(total) <= tolerance::cancelled * terms;
  }
  return cancels || w.measured_by(h, 1).row_is_zero(0);
}

/// The T for which F D = D T, if there is one and it loses no direction.
template <class Scalar>
KALMIX_NOINLINE std::optional<MatrixX<Scalar>> motion_of(Span<Scalar> span, const Scalar* F) {
  const auto image = TrackedMatrix<Scalar>::transition_product(F, span.basis);
  if (!span.contains(image)) return {};
  const MatrixX<Scalar> T = span.in_own_terms(image);
  span.map_to(image, nullptr, false);
  if (span.size() < T.rows()) return {};
  return T;
}

/// The first step after `last` at which a measurement depends on w or an F that varies moves it, or
/// else the number of steps. A missing component counts only if `counts_gaps`.
template <class Scalar>
KALMIX_NOINLINE Index waking_step(const Problem<Scalar>& p, Index series, Index last,
                                  const Unobserved<Scalar>& w, bool counts_gaps) {
  // For each row of H, where it was when it was last found blind.
  std::vector<const Scalar*> blind(static_cast<std::size_t>(p.m));
  const auto wakes = [&](Index t) {
    const bool new_F = p.F.time_stride || (p.continuous() && t == last + 1);
    if (new_F && !w.is_fixed_by(p.F.at(series, t - 1 + p.predict_first), p.continuous()))
      return true;
    for (Index i = 0; i < p.m; ++i) {
      const Scalar* h = p.H.at(series, t) + i * p.n;
      if (h == blind.data()[i] || (!counts_gaps && is_nan(p.z.at(series, t)[i]))) continue;
      if (!is_blind_to(h, w)) return true;
      blind.data()[i] = h;
    }
    return false;
  };
  Index end = last + 1;
  while (end < p.steps && !wakes(end)) ++end;
  return end;
}

}  // namespace kalmix::detail
