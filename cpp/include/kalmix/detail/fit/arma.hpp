// An ARMA process as a function of numbers without constraints.
#pragma once

#include <vector>

#include "kalmix/detail/fit/dual.hpp"
#include "kalmix/detail/fit/objective.hpp"

namespace kalmix::detail {

/// The lag polynomial 1 - a[0] L - a[1] L^2 - ..., by its coefficients a.
using Lags = std::vector<Dual>;

/// A step of the Durbin-Levinson recursion. The first k entries are coefficients and the next is a
/// partial autocorrelation. Afterwards all of these are coefficients.
KALMIX_NOINLINE inline void raise_order(Lags& a, std::size_t k) {
  for (std::size_t j = 0; 2 * j < k; ++j) {
    const Dual low = a[j], high = a[k - 1 - j];
    a[j] = low - a[k] * high, a[k - 1 - j] = high - a[k] * low;
  }
}

inline void partials_to_coefficients(Lags& a) {
  for (std::size_t k = 1; k < a.size(); ++k) raise_order(a, k);
}

KALMIX_NOINLINE inline void coefficients_to_partials(Lags& a) {
  for (std::size_t k = a.size(); k-- > 1;) {
    const Dual gain = Dual{1} / a[k].one_less_square();
    for (std::size_t j = 0; 2 * j < k; ++j) {
      const Dual low = a[j], high = a[k - 1 - j];
      a[j] = (low + a[k] * high) * gain, a[k - 1 - j] = (high + a[k] * low) * gain;
    }
  }
}

/// The process, with its seasonal factors multiplied in.
class ArmaProcess {
 public:
  std::vector<Dual> angles;  ///< The inverse tanh of the partial autocorrelations.
  Lags ma;                   ///< With the sign of `Lags`, which is not the user's.
  Dual deviation, mean;      ///< The first is that of the innovations.

  /// The slopes are in the entries of the vector from `moving` on, one to a lane.
  KALMIX_NOINLINE void read(const Recipe::Arma& arma, double invertible, const double* values,
                            Index moving) {
    const auto entry = [&](const Recipe::Part& part, Index j) -> Dual {
      if (part.first < 0) return {part.fixed.data()[j]};
      const Index at = part.first + j;
      return {values[at], Lanes::gather([&](int lane) { return at == moving + lane ? 1.0 : 0.0; })};
    };
    const auto copy = [&](const Recipe::Part& part, Lags& to) {
      to.clear();
      for (Index j = 0; j < part.count; ++j) to.push_back(entry(part, j));
    };
    // The sines of a free moving average's entries give its partial autocorrelations.
    const auto copy_average = [&](const Recipe::Part& part, Lags& to) {
      copy(part, to);
      if (part.first < 0) return;
      for (Dual& a : to) a = Dual{invertible} * a.sin();
      partials_to_coefficients(to);
    };
    const auto period = static_cast<std::size_t>(arma.period);
    copy_average(arma.ma, ma), copy_average(arma.seasonal_ma, seasonal_);
    multiply_by_seasonal(ma, period);
    copy(arma.ar, angles), copy(arma.seasonal_ar, seasonal_);
    if (!seasonal_.empty()) multiply_autoregressions(period);
    deviation = entry(arma.deviation, 0), mean = arma.mean.count ? entry(arma.mean, 0) : Dual{};
  }

 private:
  KALMIX_NOINLINE void multiply_by_seasonal(Lags& a, std::size_t period) {
    work_ = a;
    a.resize(work_.size() + period * seasonal_.size());
    for (std::size_t k = 0; k < seasonal_.size(); ++k) {
      Dual* shifted = &a[(k + 1) * period - 1];
      shifted[0] = shifted[0] + seasonal_[k];
      for (std::size_t j = 0; j < work_.size(); ++j)
        shifted[j + 1] = shifted[j + 1] - seasonal_[k] * work_[j];
    }
  }

  /// Makes `angles` those of the product of the two autoregressions.
  void multiply_autoregressions(std::size_t period) {
    for (Lags* lags : {&angles, &seasonal_}) {
      for (Dual& a : *lags) a = a.tanh();
      partials_to_coefficients(*lags);
    }
    multiply_by_seasonal(angles, period);
    coefficients_to_partials(angles);
    for (Dual& a : angles) a = a.atanh();
  }

  Lags seasonal_, work_;
};

}  // namespace kalmix::detail
