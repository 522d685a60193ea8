// The covariance form with a filter in each SIMD lane. A gap is a weight of zero. Nothing is done
// about what is out of the ordinary, such as an exact sensor, cancellation or overflow: it is only
// noted, and the caller must run that lane again by the general path.
#pragma once

#include "kalmix/detail/forms/covariance.hpp"
#include "kalmix/detail/linalg/lanes.hpp"
#include "kalmix/detail/step/guards.hpp"

namespace kalmix::detail {

/// A `LogLikelihood` in each lane.
struct LaneLikelihood {
  Lanes squares = 0, logs = 0, product = 1, count = 0;

  /// `here` is 1 where there was an observation, and else 0.
  KALMIX_INLINE void add(const Innovation<Lanes>& v, Lanes here) {
    constexpr double bound = tolerance::product_range<double>;
    const Lanes variance = v.variance * here + (Lanes(1) - here), next = product * variance;
    squares += v.nis(), count += here;
    if (KALMIX_UNLIKELY(!next.all_within(1 / bound, bound))) {
      logs += log_of(product, variance), product = 1;
    } else {
      product = next;
    }
  }

  void clear(int l) { squares.set(l, 0), logs.set(l, 0), product.set(l, 1), count.set(l, 0); }

  /// False, and nothing is added, if that lane's is not finite.
  KALMIX_NOINLINE bool add_to(LogLikelihood<double>& total, int l) const {
    const double all_logs = logs[l] + std::log(product[l]);
    if (!is_finite(squares[l] + all_logs)) return false;
    total.squares += squares[l], total.logs += all_logs;
    total.count += static_cast<long long>(count[l]);
    return true;
  }

 private:
  KALMIX_NOINLINE static Lanes log_of(Lanes a, Lanes b) {
    return Lanes::gather([&](int l) { return LogLikelihood<double>::log_of(a[l], b[l]); });
  }
};

/// A step is `predict`, `begin_update`, `observe` for each observation, and `finish_update`.
template <int N>
struct LaneFilter {
  CovarianceForm<Space<Lanes, N>> form{Space<Lanes, N>()};
  LaneLikelihood likelihood;
  Lanes unusual = 0;  ///< Not 0 in a lane that must be run again.

  KALMIX_INLINE void predict(const Transition<Lanes, N>& transition) {
    unusual += predict_with_margin(form, transition).outside(0, infinity<double>);
  }

  KALMIX_INLINE void begin_update(const Lanes* information_diagonal) {
    unusual += form.cancellation(information_diagonal).outside(0, tolerance::most_cancellation);
  }

  /// z is NaN where it is missing.
  KALMIX_INLINE Innovation<Lanes> observe(const Lanes* h, Lanes r, Lanes z) {
    const Lanes here = z.if_present(1);
    const Innovation<Lanes> v = form.update_scalar(
        h, r, z.if_present(z), [here](Lanes S) KALMIX_INLINE_LAMBDA { return here / S; });
    likelihood.add(v, here);
    return v;
  }

  KALMIX_INLINE void finish_update() {
    form.symmetrize();
    for (Index i = 0; i < N; ++i) unusual += form.variance(i).outside(0, infinity<double>);
  }
};

}  // namespace kalmix::detail
