// SIMD registers, through the vector extensions of GCC and Clang.
//
// The kernels take a width of 1, 2 or 4, and storage is padded to multiples of 4. So AVX holds only
// four floats here. A wider register would need its own shuffles in `Simd` and in `mirror`, and a
// larger `Space::block`. Products need neither, and have `wide.hpp`.
#pragma once

#include "kalmix/detail/linalg/scalar.hpp"

namespace kalmix::detail {

/// How many numbers the kernels take at once.
template <class Scalar>
inline constexpr int simd_width = 1;
#if defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
template <>
inline constexpr int simd_width<float> = 4;
#if defined(__AVX__)
template <>
inline constexpr int simd_width<double> = 4;
#else
template <>
inline constexpr int simd_width<double> = 2;
#endif
#endif

/// `Width` numbers in one register.
template <class Scalar, int Width>
struct Simd;

template <class Scalar>
struct Simd<Scalar, 1> {
  using Pack = Scalar;
  static KALMIX_INLINE Pack zero() { return Scalar(0); }
  static KALMIX_INLINE Pack load(const Scalar* from) { return *from; }
  static KALMIX_INLINE void store(Scalar* to, const Pack& pack) { *to = pack; }
  static KALMIX_INLINE Scalar sum(const Pack& pack) { return pack; }
  static KALMIX_INLINE Pack with_entry(const Pack&, Index, const Scalar& entry) { return entry; }
};

#if defined(__GNUC__)
template <class Scalar, int Width>
struct Simd {
  static_assert(Width == 2 || Width == 4,
                "sum, transpose and mirror have shuffles for these alone");

  typedef Scalar Pack __attribute__((vector_size(Width * sizeof(Scalar))));
  typedef Scalar Unaligned
      __attribute__((vector_size(Width * sizeof(Scalar)), aligned(sizeof(Scalar))));

  static KALMIX_INLINE Pack zero() { return Pack{}; }
  static KALMIX_INLINE Pack load(const Scalar* from) {
    return *reinterpret_cast<const Unaligned*>(from);
  }
  static KALMIX_INLINE void store(Scalar* to, Pack pack) {
    *reinterpret_cast<Unaligned*>(to) = pack;
  }
  /// The entries `Pick...` of a and b laid end to end.
  template <int... Pick>
  static KALMIX_INLINE Pack shuffle(Pack a, Pack b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Pick...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){Pick...});
#endif
  }
  static KALMIX_INLINE Scalar sum(Pack pack) {
    if constexpr (Width == 4) pack += shuffle<2, 3, 0, 1>(pack, pack);
    return pack[0] + pack[1];
  }
  static KALMIX_INLINE Pack with_entry(Pack pack, Index place, Scalar entry) {
    Pack places;
    KALMIX_EACH (k, Width) places[k] = static_cast<Scalar>(k);
    return places == static_cast<Scalar>(place) ? zero() + entry : pack;
  }
  static KALMIX_INLINE void transpose(Pack (&block)[Width]) {
    if constexpr (Width == 2) {
      const Pack first = shuffle<0, 2>(block[0], block[1]);
      block[1] = shuffle<1, 3>(block[0], block[1]);
      block[0] = first;
    } else {
      const Pack a = shuffle<0, 4, 2, 6>(block[0], block[1]);
      const Pack b = shuffle<1, 5, 3, 7>(block[0], block[1]);
      const Pack c = shuffle<0, 4, 2, 6>(block[2], block[3]);
      const Pack d = shuffle<1, 5, 3, 7>(block[2], block[3]);
      block[0] = shuffle<0, 1, 4, 5>(a, c);
      block[1] = shuffle<0, 1, 4, 5>(b, d);
      block[2] = shuffle<2, 3, 6, 7>(a, c);
      block[3] = shuffle<2, 3, 6, 7>(b, d);
    }
  }
};
#endif

}  // namespace kalmix::detail
