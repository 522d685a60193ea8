// Numbers that carry samples of their own rounding error, to tell a small entry from a zero.
//
// Each operation adds a simulated rounding error to each sample and carries the earlier ones to
// first order, as in the stochastic arithmetic of Vignes (1993). A bound on absolute values would
// instead grow exponentially under a rotation or a seasonal sum.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "kalmix/detail/linalg/scalar.hpp"
#include "kalmix/detail/tolerances.hpp"

namespace kalmix::detail {

using tolerance::error_samples;

template <class Scalar>
struct Tracked {
  Scalar value{};
  Scalar error[error_samples]{};

  /// An entry of a user's matrix, which has been rounded once unless it is 0 or 1: beside its own
  /// size, or beside `scale` if that is larger.
  static Tracked given(Scalar entry, Index place, double scale = 0) {
    Tracked number{entry};
    if (const double size = std::abs(entry); size != 0 && size != 1)
      number.disturb(std::max(size, scale), place);
    return number;
  }

  /// Zero, and known to be.
  bool blank() const {
    return value == Scalar(0) && error[0] == Scalar(0) && error[1] == Scalar(0);
  }

  double largest_error() const {
    double largest = 0;
    for (const Scalar& sample : error) largest = std::max<double>(largest, std::abs(sample));
    return largest;
  }

  /// The size over the error.
  double significance() const {
    const double size = std::abs(value);
    if (size == 0) return 0;
    const double largest = largest_error();
    return largest > tolerance::epsilon * size ? size / largest : 1 / tolerance::epsilon;
  }
  bool significant(double least = tolerance::significant) const { return significance() > least; }
  /// For an entry of a basis: only rounding, and small enough to vanish from a sum over its column.
  bool is_speck() const { return std::abs(value) < tolerance::speck && !significant(); }

  Tracked operator-() const {
    Tracked negative{-value};
    KALMIX_EACH (k, error_samples) negative.error[k] = -error[k];
    return negative;
  }

  /// Adds a b, and returns the size of that term. `round` must follow the last term.
  KALMIX_INLINE double add_product(const Tracked& a, const Tracked& b) {
    const Scalar term = a.value * b.value;
    value += term;
    KALMIX_EACH (k, error_samples) error[k] += a.value * b.error[k] + a.error[k] * b.value;
    return std::abs(term);
  }

  /// Ends a sum whose terms had this size in all.
  void round(double terms, Index place) {
    if (terms == 0) return;
    disturb(terms, place);
    if (!(std::abs(value) <=
          std::max(tolerance::cancelled * terms, std::numeric_limits<double>::min())))
      return;
    for (Scalar& sample : error) sample -= value;
    value = 0;
  }

  /// Adds a b as a whole operation.
  KALMIX_NOINLINE void accumulate(const Tracked& a, const Tracked& b, Index place) {
    const double before = std::abs(value), term = add_product(a, b);
    if (term > 0) round(before + term, place);
  }

  KALMIX_NOINLINE Tracked over(const Tracked& divisor, Index place) const {
    Tracked quotient{value / divisor.value};
    KALMIX_EACH (k, error_samples) {
      quotient.error[k] = (error[k] - quotient.value * divisor.error[k]) / divisor.value;
    }
    quotient.disturb(std::abs(quotient.value), place);
    return quotient;
  }

 private:
  /// The simulated errors are a hash of size and place, so that a rerun has the same.
  void disturb(double size, Index place) {
    std::uint64_t bits;
    std::memcpy(&bits, &size, sizeof bits);
    bits += static_cast<std::uint64_t>(place);
    for (const std::uint64_t odd : {0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0x9E3779B97F4A7C15})
      bits = (bits ^ (bits >> 32)) * odd;
    // Each sample takes 16 bits of the hash, as a number between -1 and 1.
    KALMIX_EACH (k, error_samples) {
      error[k] +=
          tolerance::epsilon / (1 << 15) * size * static_cast<std::int16_t>(bits >> (16 * k));
    }
  }
};

template <class Scalar>
class TrackedMatrix {
 public:
  using Number = Tracked<Scalar>;

  TrackedMatrix() = default;
  TrackedMatrix(Index rows, Index cols)
      : rows_(rows), cols_(cols), entries_(static_cast<std::size_t>(rows * cols)) {}
  static TrackedMatrix identity(Index size) {
    TrackedMatrix I(size, size);
    for (Index i = 0; i < size; ++i) I(i, i).value = 1;
    return I;
  }

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  Index place(Index i, Index j) const { return i * cols_ + j; }
  Number& operator()(Index i, Index j) { return entries_.data()[place(i, j)]; }
  const Number& operator()(Index i, Index j) const { return entries_.data()[place(i, j)]; }

  /// A B, for a user's row-major matrix A of `rows` rows.
  KALMIX_NOINLINE static TrackedMatrix product(const Scalar* A, Index rows,
                                               const TrackedMatrix& B) {
    return product_of(rows, B, [&](Index i, Index l) {
      return Number::given(A[i * B.rows_ + l], i * B.rows_ + l);
    });
  }
  /// F B, for a square F. The entries of a rotation in it are rounded beside its radius, as
  /// cos(pi / 2) is 6e-17.
  KALMIX_NOINLINE static TrackedMatrix transition_product(const Scalar* F, const TrackedMatrix& B) {
    const Index n = B.rows_;
    return product_of(n, B, [&](Index i, Index l) {
      if (F[i * n + l] == Scalar(0)) return Number{};
      double radius = 0;
      for (Index j = i == l ? 0 : l; j < (i == l ? n : l + 1); ++j) {
        if (j != i && F[i * n + j] != Scalar(0) && F[i * n + j] == -F[j * n + i] &&
            F[i * n + i] == F[j * n + j])
          radius = std::abs(F[i * n + i]) + std::abs(F[i * n + j]);
      }
      return Number::given(F[i * n + l], i * n + l, radius);
    });
  }
  KALMIX_NOINLINE TrackedMatrix operator*(const TrackedMatrix& B) const {
    return product_of(rows_, B, *this);
  }

  /// Column j gains `factor` times column `from`.
  KALMIX_NOINLINE void add_column(Index j, Index from, const Number factor) {
    for (Index i = 0; i < rows_; ++i) {
      if (!(*this)(i, from).blank())
        (*this)(i, j).accumulate((*this)(i, from), factor, place(i, j));
    }
  }
  KALMIX_NOINLINE void divide_column(Index j, const Number divisor) {
    for (Index i = 0; i < rows_; ++i) {
      if (!(*this)(i, j).blank()) (*this)(i, j) = (*this)(i, j).over(divisor, place(i, j));
    }
  }

  void erase_column(Index gone) {
    Number* to = entries_.data();
    for (Index i = 0; i < rows_; ++i) {
      for (Index j = 0; j < cols_; ++j) {
        if (j != gone) *to++ = (*this)(i, j);
      }
    }
    entries_.resize(static_cast<std::size_t>(rows_ * --cols_));
  }

  KALMIX_NOINLINE TrackedMatrix columns(const Index* which, Index count) const {
    TrackedMatrix picked(rows_, count);
    for (Index i = 0; i < rows_; ++i) {
      for (Index j = 0; j < count; ++j) picked(i, j) = (*this)(i, which[j]);
    }
    return picked;
  }
  KALMIX_NOINLINE TrackedMatrix without_specks() const {
    TrackedMatrix clean = *this;
    for (Number& entry : clean.entries_) {
      if (entry.is_speck()) entry.value = 0;
    }
    return clean;
  }
  /// [this other]
  KALMIX_NOINLINE TrackedMatrix beside(const TrackedMatrix& other) const {
    TrackedMatrix both(rows_, cols_ + other.cols_);
    for (Index i = 0; i < rows_; ++i) {
      for (Index j = 0; j < both.cols_; ++j)
        both(i, j) = j < cols_ ? (*this)(i, j) : other(i, j - cols_);
    }
    return both;
  }

  /// The values times B, in `rows` rows; those beyond this matrix's are zero.
  KALMIX_NOINLINE MatrixX<Scalar> times_values(const MatrixX<Scalar>& B, Index rows) const {
    MatrixX<Scalar> C = MatrixX<Scalar>::Zero(rows, B.cols());
    for (Index i = 0; i < rows_; ++i) {
      for (Index l = 0; l < cols_; ++l) {
        const Scalar factor = (*this)(i, l).value;
        for (Index j = 0; factor != Scalar(0) && j < B.cols(); ++j) C(i, j) += factor * B(l, j);
      }
    }
    return C;
  }

  bool row_is_blank(Index i) const {
    for (Index j = 0; j < cols_; ++j) {
      if (!(*this)(i, j).blank()) return false;
    }
    return true;
  }

  bool row_is_zero(Index i, double least = tolerance::significant) const {
    for (Index j = 0; j < cols_; ++j) {
      if ((*this)(i, j).significant(least)) return false;
    }
    return true;
  }

 private:
  /// Both factors are mostly blank in a structured model, and only the rest is visited.
  template <class Left>
  static TrackedMatrix product_of(Index rows, const TrackedMatrix& B, const Left& left) {
    TrackedMatrix C(rows, B.cols_);
    VectorX<Index> used(B.rows_ * B.cols_), ends(B.rows_ + 1);
    ends[0] = 0;
    for (Index l = 0, count = 0; l < B.rows_; ends[++l] = count) {
      for (Index j = 0; j < B.cols_; ++j) {
        if (!B(l, j).blank()) used[count++] = j;
      }
    }
    VectorX<double> terms = VectorX<double>::Zero(B.cols_);
    for (Index i = 0; i < rows; ++i) {
      for (Index l = 0; l < B.rows_; ++l) {
        if (ends[l] == ends[l + 1]) continue;
        const Number a = left(i, l);
        if (a.blank()) continue;
        for (Index k = ends[l]; k < ends[l + 1]; ++k)
          terms[used[k]] += C(i, used[k]).add_product(a, B(l, used[k]));
      }
      for (Index j = 0; j < B.cols_; ++j) C(i, j).round(std::exchange(terms[j], 0), C.place(i, j));
    }
    return C;
  }

  Index rows_ = 0, cols_ = 0;
  std::vector<Number> entries_;
};

/// Of `count` entries, the largest that is about as significant as any; -1 if all may be rounding.
/// Each size is multiplied by `weight(k)`, which is 0 for an entry that may not be chosen.
template <class Entry, class Weight>
Index choose_pivot(Index count, const Entry& entry, const Weight& weight,
                   double needed = tolerance::significant) {
  double surest = 0, largest = 0;
  for (Index k = 0; k < count; ++k) {
    if (entry(k).value != 0.0 && weight(k) > 0) surest = std::max(surest, entry(k).significance());
  }
  const double least = std::max(needed, tolerance::pivot_sureness * surest);
  Index pivot = -1;
  for (Index k = 0; k < count; ++k) {
    const double size = std::abs(entry(k).value) * weight(k);
    if (size > largest && entry(k).significance() > least) pivot = k, largest = size;
  }
  return pivot;
}

}  // namespace kalmix::detail
