// Tells whether a covariance may stand in for its square root.
#pragma once

#include "kalmix/dense/ldl.hpp"
#include "kalmix/tolerances.hpp"

namespace kalmix::detail {

/// Whether the other states fix one to less than `least` of its variance, so that rounding P blurs
/// what is left. A state that is mostly fresh noise has nothing to lose; `reach` is the variance of
/// that noise. The columns of P are `rows` apart.
template <class Scalar>
KALMIX_NOINLINE bool is_fragile(Ldl<Scalar>& factor, Index n, Index rows, const Scalar* P,
                                const RealOf<Scalar>* reach,
                                double least = tolerance::least_share) {
  const auto old = [&](Index i) {
    return real_part(P[i * rows + i]) > tolerance::fresh_variance * reach[i];
  };
  bool any = false;
  for (Index i = 0; i < n; ++i) any |= old(i);
  if (!any) return false;
  factor.compute(n, [&](Index i, Index j) { return P[j * rows + i]; });
  for (Index k = n - 1; k > 0 && factor.share(k) < least; --k) {
    if (old(factor.order[k])) return true;
  }
  return false;
}

}  // namespace kalmix::detail
