// The product of two matrices on the padded storage of a Space, tile by tile in registers.
#pragma once

#include "kalmix/detail/linalg/kernels.hpp"
#include "kalmix/detail/linalg/wide.hpp"
#include "kalmix/detail/tolerances.hpp"

namespace kalmix::detail {

/// Options of `multiply`, to be combined with |.
enum Product : int {
  plain = 0,
  adjoint_right = 1,  ///< A B' in place of A B.
  lower_only = 2,     ///< What lies above the diagonal is not wanted.
  subtracted = 4,     ///< Start - A B in place of Start + A B.
};

/// The tile of C that begins at (`row`, j). `strip` is A from that row on, with its columns
/// `stride` apart.
template <int Options, int Packs, int Columns, class Space, class Scalar, class Start>
KALMIX_INLINE void multiply_tile(const Space& space, Scalar* C, const Scalar* strip, Index stride,
                                 const Scalar* B, Index B_stride, Start start, Index depth,
                                 Index row, Index j) {
  using Ops = typename Space::Ops;
  constexpr int columns = Columns;
  const Index rows = space.rows(), corner = j * rows + row;
  typename Ops::Pack sum[columns][Packs];
  KALMIX_EACH (c, columns) {
    KALMIX_EACH (p, Packs) {
      if constexpr (std::is_null_pointer_v<Start>) {
        sum[c][p] = Ops::zero();
      } else {
        sum[c][p] = Ops::load(start + corner + c * rows + p * Space::width);
      }
    }
  }
  for (Index k = 0; k < depth; ++k) {
    typename Ops::Pack left[Packs];
    KALMIX_EACH (p, Packs) left[p] = Ops::load(strip + k * stride + p * Space::width);
    KALMIX_EACH (c, columns) {
      const Scalar right =
          Options & adjoint_right ? conjugate(B[k * B_stride + j + c]) : B[(j + c) * B_stride + k];
      KALMIX_EACH (p, Packs) {
        sum[c][p] =
            Options & subtracted ? sum[c][p] - left[p] * right : sum[c][p] + left[p] * right;
      }
    }
  }
  KALMIX_EACH (c, columns) {
    KALMIX_EACH (p, Packs) Ops::store(C + corner + c * rows + p * Space::width, sum[c][p]);
  }
}

/// The rows of C from `first` to `last`, in its first `columns`, rounded up to whole tiles. Each
/// strip of A is used for all its tiles at once, and if A is too large for the first cache, the
/// strip is copied out so that its columns do not evict each other.
template <int Options, class Space, class Scalar, class Start>
KALMIX_INLINE void multiply_rows(const Space& space, Scalar* C, const Scalar* A, const Scalar* B,
                                 Index B_stride, Start start, Index depth, Index columns,
                                 Index first, Index last) {
  using Ops = typename Space::Ops;
  constexpr Index most_copied = Space::width > 1 ? tuning::most_copied_columns : 1;
  const Index rows = space.rows();
  alignas(64) Scalar copied[most_copied * 3 * Space::width];
  const auto strip = [&](Index row, auto packs) KALMIX_INLINE_LAMBDA {
    constexpr Index height = packs * Space::width;
    const bool copies = rows >= tuning::least_copied_rows && depth <= most_copied;
    for (Index k = 0; copies && k < depth; ++k) {
      KALMIX_EACH (p, packs) {
        Ops::store(copied + k * height + p * Space::width,
                   Ops::load(A + k * rows + row + p * Space::width));
      }
    }
    for (Index j = 0; j < (Options & lower_only ? row + height : columns); j += Space::block) {
      multiply_tile<Options, packs, Space::block>(space, C, copies ? copied : A + row,
                                                  copies ? height : rows, B, B_stride, start, depth,
                                                  row, j);
    }
    return height;
  };
  // A strip of one pack has too few sums in flight, so the last four are taken as two and two.
  for (Index row = first; row < last;) {
    const Index left = (last - row) / Space::width;
    row += left == 1                ? strip(row, Count<1>{})
           : left == 2 || left == 4 ? strip(row, Count<2>{})
                                    : strip(row, Count<3>{});
  }
}

#ifdef KALMIX_WIDE
template <int Options, class Start>
KALMIX_WIDE void multiply_wide(const WideSpace space, double* C, const double* A, const double* B,
                               Index B_stride, Start start, Index depth, Index columns,
                               Index first) {
  multiply_rows<Options>(space, C, A, B, B_stride, start, depth, columns, first, space.rows());
}
#endif

/// At any size. Where the processor has wide registers, they take all the rows that fill them.
template <int Options, class Space, class Scalar, class Start>
KALMIX_INLINE void multiply_by_strips(const Space& space, Scalar* C, const Scalar* A,
                                      const Scalar* B, Index B_stride, Start start, Index depth,
                                      Index columns) {
  Index narrow = space.rows();
#ifdef KALMIX_WIDE
  if constexpr (std::is_same_v<Scalar, double>) {
    if (narrow >= tuning::least_wide_rows && has_wide_registers()) {
      narrow %= WideSpace::width;
      multiply_wide<Options>({space.rows()}, C, A, B, B_stride, start, depth, columns, narrow);
    }
  }
#endif
  multiply_rows<Options>(space, C, A, B, B_stride, start, depth, columns, 0, narrow);
}

template <int Options, class Space, class Scalar, class Start>
KALMIX_INLINE void multiply_tiles(const Space& space, Scalar* C, const Scalar* A, const Scalar* B,
                                  Start start, Index depth) {
  if constexpr (Space::Rows == Dynamic) {
    multiply_by_strips<Options>(space, C, A, B, space.rows(), start, depth, space.rows());
  } else {
    // Lanes have a number to a register, and need a whole column's sums in flight to hide latency.
    constexpr int most_packs =
        Space::width == 1
            ? (Space::in_registers || !std::is_class_v<Scalar> || is_complex<Scalar> ? 1 : 8)
        : Space::Rows == 16 ? 2
                            : 3;
    const auto tiles = [&](Index j, auto width) KALMIX_INLINE_LAMBDA {
      for_strips<most_packs>(
          space, Options & lower_only ? j : 0, [&](Index row, auto packs) KALMIX_INLINE_LAMBDA {
            multiply_tile<Options, packs, width>(space, C, A + row, Space::Rows, B, Space::Rows,
                                                 start, depth, row, j);
          });
    };
    // The columns of C beyond the span are left as they are, which is zero.
    constexpr int whole = Space::Span / Space::block * Space::block;
    for (Index j = 0; j < whole; j += Space::block) tiles(j, Count<Space::block>{});
    if constexpr (whole < Space::Span) tiles(whole, Count<Space::Span - whole>{});
  }
}

/// C = Start + A B, summed over `depth` columns of A. Start may be C or `nullptr`.
template <int Options = plain, class Space, class Scalar, class Start>
KALMIX_INLINE void multiply(const Space& space, Scalar* C, const Scalar* A, const Scalar* B,
                            Start start, Index depth) {
  kernel<Space>(
      [=]() KALMIX_INLINE_LAMBDA { multiply_tiles<Options>(space, C, A, B, start, depth); });
}

/// The same for a `Dynamic` space, where B has `depth` rows and its columns are `B_stride` apart. B
/// and C have `columns` columns, and room to round that up to a multiple of `Space::block`.
template <class Space, class Scalar, class Start>
KALMIX_NOINLINE void multiply_columns(const Space space, Scalar* C, const Scalar* A,
                                      const Scalar* B, Index B_stride, Start start, Index depth,
                                      Index columns) {
  multiply_by_strips<plain>(space, C, A, B, B_stride, start, depth, columns);
}

/// C = Start + A B for square matrices.
template <int Options = plain, class Space, class Scalar, class Start = std::nullptr_t>
KALMIX_INLINE void multiply(const Space& space, Scalar* C, const Scalar* A, const Scalar* B,
                            Start start = nullptr) {
  kernel<Space>(
      [=]() KALMIX_INLINE_LAMBDA { multiply_tiles<Options>(space, C, A, B, start, space.span()); });
}

}  // namespace kalmix::detail
