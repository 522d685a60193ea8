// AVX-512, for large matrix products alone. They are compiled for it beside the AVX2 code, and
// chosen as the program runs. Each entry is the same sum in the same order, so no bit depends on
// it.
#pragma once

#include "kalmix/detail/linalg/scalar.hpp"

// All that a function of this target calls must be inlined into it.
#if defined(__GNUC__) && defined(__linux__) && defined(__AVX2__) && defined(__FMA__) && \
    !defined(KALMIX_COMPACT) && !defined(__OPTIMIZE_SIZE__)
#define KALMIX_WIDE __attribute__((noinline, target("avx512f")))

namespace kalmix::detail {

inline bool has_wide_registers() { return __builtin_cpu_supports("avx512f"); }

/// As much of a `Space` as a product needs, with eight doubles to a register.
struct WideSpace {
  static constexpr int width = 8, block = 4;

  /// Packs go by reference, as code for AVX2 has no agreed way to pass them.
  struct Ops {
    typedef double Pack __attribute__((vector_size(64)));
    typedef double Unaligned __attribute__((vector_size(64), aligned(8)));
    static constexpr Pack zeros{};

    static KALMIX_INLINE const Pack& zero() { return zeros; }
    static KALMIX_INLINE const Unaligned& load(const double* from) {
      return *reinterpret_cast<const Unaligned*>(from);
    }
    static KALMIX_INLINE void store(double* to, const Unaligned& pack) {
      *reinterpret_cast<Unaligned*>(to) = pack;
    }
  };

  Index stride;
  KALMIX_INLINE Index rows() const { return stride; }
};

}  // namespace kalmix::detail
#endif
