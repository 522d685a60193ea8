// A number for each of several series, side by side in one register.
#pragma once

#include "kalmix/detail/linalg/space.hpp"

namespace kalmix::detail {

struct Lanes {
  static constexpr int count = simd_width<double>;
  using Ops = Simd<double, count>;
  using Pack = Ops::Pack;

  Pack pack;

  Lanes() = default;
  KALMIX_INLINE Lanes(double all) : pack(all - Pack{}) {}
  static KALMIX_INLINE Lanes of(Pack values) {
    Lanes lanes;
    lanes.pack = values;
    return lanes;
  }
  /// `value(lane)` in each lane.
  template <class Value>
  static KALMIX_INLINE Lanes gather(const Value& value) {
    return gather(value, std::make_integer_sequence<int, count>{});
  }

  KALMIX_INLINE double operator[](int lane) const {
    return reinterpret_cast<const double*>(&pack)[lane];
  }
  KALMIX_INLINE void set(int lane, double value) { reinterpret_cast<double*>(&pack)[lane] = value; }

  friend KALMIX_INLINE Lanes operator+(Lanes a, Lanes b) { return of(a.pack + b.pack); }
  friend KALMIX_INLINE Lanes operator-(Lanes a, Lanes b) { return of(a.pack - b.pack); }
  friend KALMIX_INLINE Lanes operator*(Lanes a, Lanes b) { return of(a.pack * b.pack); }
  friend KALMIX_INLINE Lanes operator/(Lanes a, Lanes b) { return of(a.pack / b.pack); }
  friend KALMIX_INLINE Lanes min(Lanes a, Lanes b) { return of(b.pack < a.pack ? b.pack : a.pack); }
  friend KALMIX_INLINE Lanes max(Lanes a, Lanes b) { return of(a.pack < b.pack ? b.pack : a.pack); }
  KALMIX_INLINE Lanes operator-() const { return of(-pack); }
  KALMIX_INLINE Lanes& operator+=(Lanes b) { return *this = *this + b; }
  KALMIX_INLINE Lanes& operator-=(Lanes b) { return *this = *this - b; }

  KALMIX_INLINE Lanes sqrt() const {
#if defined(__AVX__)
    return of(_mm256_sqrt_pd(pack));
#else
    return gather([this](int lane) { return std::sqrt((*this)[lane]); });
#endif
  }

  /// `then` where this is a number, and 0 where it is NaN.
  KALMIX_INLINE Lanes if_present(Lanes then) const { return of(pack == pack ? then.pack : Pack{}); }
  /// 0 where this lies from `low` to `high`, and 1 elsewhere or if it is NaN.
  KALMIX_INLINE Lanes outside(Lanes low, Lanes high) const {
    return of(((pack >= low.pack) & (pack <= high.pack)) ? Pack{} : Lanes(1).pack);
  }
  /// Whether every lane lies from `low` to `high`.
  KALMIX_INLINE bool all_within(Lanes low, Lanes high) const {
#if defined(__AVX__)
    return _mm256_movemask_pd(Pack((pack >= low.pack) & (pack <= high.pack))) == (1 << count) - 1;
#else
    return Ops::sum(outside(low, high).pack) == 0;
#endif
  }
  /// Whether some lane is not 0.
  KALMIX_INLINE bool any() const { return !all_within(0, 0); }

 private:
  template <class Value, int... Lane>
  static KALMIX_INLINE Lanes gather(const Value& value, std::integer_sequence<int, Lane...>) {
    return of(Pack{value(Lane)...});
  }
};

/// Reads lane l of `size` numbers from `from[l] + at`.
KALMIX_INLINE void gather(Lanes* to, const double* const* from, Index at, Index size) {
  constexpr int width = Lanes::count;
  const Index whole = width > 1 ? size / width * width : 0;
#if defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
  for (Index i = 0; i < whole; i += width) {
    Lanes::Pack block[width];
    for (int l = 0; l < width; ++l) block[l] = Lanes::Ops::load(from[l] + at + i);
    Lanes::Ops::transpose(block);
    for (int k = 0; k < width; ++k) to[i + k].pack = block[k];
  }
#endif
  for (Index i = whole; i < size; ++i)
    to[i] = Lanes::gather([&](int l) KALMIX_INLINE_LAMBDA { return from[l][at + i]; });
}

/// Writes lane l of `size` numbers to `to[l] + at`, where `to[l]` is not null.
KALMIX_INLINE void scatter(double* const (&to)[Lanes::count], Index at, const Lanes* from,
                           Index size) {
  constexpr int width = Lanes::count;
  const Index whole = width > 1 ? size / width * width : 0;
#if defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
  for (Index i = 0; i < whole; i += width) {
    Lanes::Pack block[width];
    for (int k = 0; k < width; ++k) block[k] = from[i + k].pack;
    Lanes::Ops::transpose(block);
    for (int l = 0; l < width; ++l) {
      if (to[l]) Lanes::Ops::store(to[l] + at + i, block[l]);
    }
  }
#endif
  for (Index i = whole; i < size; ++i) {
    for (int l = 0; l < width; ++l) {
      if (to[l]) to[l][at + i] = from[i][l];
    }
  }
}

}  // namespace kalmix::detail

template <>
struct Eigen::NumTraits<kalmix::detail::Lanes> : Eigen::NumTraits<double> {
  using Real = kalmix::detail::Lanes;
};
