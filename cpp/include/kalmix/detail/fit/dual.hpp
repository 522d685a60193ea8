// Forward differentiation, in as many directions at once as a register has lanes.
#pragma once

#include "kalmix/detail/linalg/lanes.hpp"

namespace kalmix::detail {

struct Dual {
  double value = 0;
  Lanes slope = 0;

  friend KALMIX_INLINE Dual operator+(const Dual& a, const Dual& b) {
    return {a.value + b.value, a.slope + b.slope};
  }
  friend KALMIX_INLINE Dual operator-(const Dual& a, const Dual& b) {
    return {a.value - b.value, a.slope - b.slope};
  }
  friend KALMIX_INLINE Dual operator*(const Dual& a, const Dual& b) {
    return {a.value * b.value, a.value * b.slope + a.slope * b.value};
  }
  friend KALMIX_INLINE Dual operator/(const Dual& a, const Dual& b) {
    return {a.value / b.value, (a.slope - a.value / b.value * b.slope) / b.value};
  }

  bool is_zero() const { return value == 0 && !slope.any(); }
  /// 1 - x^2, without cancellation near 1.
  Dual one_less_square() const { return (Dual{1} - *this) * (Dual{1} + *this); }

  Dual sin() const { return {std::sin(value), std::cos(value) * slope}; }
  Dual tanh() const { return {std::tanh(value), slope / std::pow(std::cosh(value), 2)}; }
  Dual sech() const {
    const double result = 1 / std::cosh(value);
    return {result, -result * std::tanh(value) * slope};
  }
  Dual atanh() const { return {std::atanh(value), slope / one_less_square().value}; }
};

}  // namespace kalmix::detail
