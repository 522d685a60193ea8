// The exact discrete model of dx/dt = A x + B u + w over any time step, for a noise of density W:
//
//     F(t) = exp(A t),    W(t) = the integral of F(s) W F(s)' ds,    B(t) = that of F(s) B ds.
//
// All three are power series in t whose coefficients are worked out once, so a time step costs one
// pass of Horner's rule. If A is nilpotent, as when it only integrates, they are polynomials.
// Otherwise they hold for a short unit of time, and there is one about each multiple of that unit,
// made when first needed. Beyond those, a short step is doubled. Which of these runs depends on the
// time step alone.
#pragma once

#include <vector>

#include "kalmix/detail/riccati/doubling.hpp"

namespace kalmix::detail {

/// Sums the padded columns of `terms` from `first` on, times x^(k - first). Returns the sum of the
/// result's entries.
template <class Scalar>
KALMIX_NOINLINE Scalar horner(Scalar* sums, const MatrixX<Scalar>& terms, RealOf<Scalar> x,
                              Index first = 0) {
  using Flat = Space<Scalar, Dynamic>;
  using Ops = typename Flat::Ops;
  const Index size = terms.rows(), last = terms.cols() - 1;
  const Scalar* from = terms.data();
  typename Ops::Pack total[4] = {};
  for_strips<4>(Flat(size), 0, [&](Index i, auto packs) KALMIX_INLINE_LAMBDA {
    typename Ops::Pack sum[packs];
    KALMIX_EACH (p, packs) sum[p] = Ops::load(from + last * size + i + p * Flat::width);
    for (Index k = last - 1; k >= first; --k) {
      KALMIX_EACH (p, packs) sum[p] = sum[p] * x + Ops::load(from + k * size + i + p * Flat::width);
    }
    KALMIX_EACH (p, packs) Ops::store(sums + i + p * Flat::width, sum[p]), total[p] += sum[p];
  });
  return Ops::sum((total[0] + total[1]) + (total[2] + total[3]));
}

template <class Scalar>
class Discretizer {
 public:
  using Real = RealOf<Scalar>;
  using Matrix = MatrixX<Scalar>;

  /// Column k holds the padded coefficient of the k-th power.
  struct Series {
    Matrix F, W;
  };
  /// A time step is `whole` + `rest` units, and this series in `rest` holds there. It is null for a
  /// step that is too long for any.
  struct Expansion {
    const Series* series;
    Index whole;
    Real rest;
  };

  /// Takes row-major arrays; B may be null.
  KALMIX_NOINLINE Discretizer(Index n, Index controls, const Scalar* A, const Scalar* W,
                              const Scalar* B)
      : algebra_(n + controls), F_(algebra_.zero()), W_(F_) {
    // The controls are further states, which stay constant.
    Matrix rates = F_, noise = F_;
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j) rates(i, j) = A[i * n + j], noise(i, j) = W[i * n + j];
      for (Index j = 0; j < controls; ++j) rates(i, n + j) = B[i * controls + j];
    }
    polynomial_ = is_nilpotent(rates) && expand_polynomial(rates, noise);
    if (!polynomial_ && !expand_series(rates, noise, growth_rate(rates)))
      expand_series(rates, noise, rates.norm());
    const Series& first = series_[0];
    const Index bytes = (first.F.size() + first.W.size()) * Index{sizeof(Scalar)};
    most_series_ = std::clamp<Index>(tuning::series_bytes / bytes, 1, tuning::most_series);
  }
  KALMIX_NOINLINE ~Discretizer() {}

  /// Padded. B(t) is the columns of F after the n-th.
  const Matrix& F() const { return F_; }
  const Matrix& W() const { return W_; }

  KALMIX_INLINE Expansion expansion(Real time) {
    const Real units = time / unit_;  // Exact, since the unit is a power of two.
    if (!polynomial_ && !(units < static_cast<Real>(most_series_))) return {nullptr, 0, units};
    const Index whole = polynomial_ ? 0 : static_cast<Index>(units);
    return {&series_about(whole), whole, units - static_cast<Real>(whole)};
  }

  /// Sets them for a time step that is not negative. False if they overflow.
  KALMIX_NOINLINE bool evaluate(Real time) {
    if (time == time_) return true;
    time_ = -1;
    Scalar total;
    if (const Expansion at = expansion(time); at.series) {
      total = horner(F_.data(), at.series->F, at.rest) + horner(W_.data(), at.series->W, at.rest);
    } else {
      if (!is_finite(at.rest)) return false;
      by_doubling(at.rest);
      total = F_.sum() + W_.sum();
    }
    if (!is_finite(total)) return false;
    return time_ = time, true;
  }

 private:
  Index entries() const { return F_.rows() * algebra_.n(); }

  static Real power_of_two(Real about) {
    return about > 0 && is_finite(about) ? std::ldexp(Real(1), std::ilogb(about)) : 1;
  }

  bool is_nilpotent(Matrix power) const {
    for (Index k = 1; k < algebra_.n(); k *= 2)
      power /= power_of_two(power.norm()), power = algebra_.times(power, power);
    return power.norm() == 0;
  }

  /// A bound on the spectral radius of |A|, from one of its powers. That is how fast the series'
  /// terms grow, and unlike a norm it hardly depends on the states' units.
  Real growth_rate(const Matrix& A) const {
    Matrix power = A;
    for (Index i = 0; i < power.size(); ++i) power(i) = std::abs(power(i));
    Real rate = 1, exponent = 1;
    for (int k = 0; k <= tolerance::rate_squarings; ++k, exponent /= 2) {
      const Real norm = power.norm();
      if (!(norm > 0 && is_finite(norm))) return A.norm();
      rate *= std::pow(norm, exponent);
      power /= norm, power = algebra_.times(power, power);
    }
    return rate;
  }

  /// The next derivatives at t = 0: F[k] = A F[k-1] and W[k] = A W[k-1] + W[k-1] A'.
  Matrix next_F(const Matrix& A, const Matrix& last) const { return algebra_.times(A, last); }
  Matrix next_W(const Matrix& A, const Matrix& last) const {
    Matrix half = algebra_.times(A, last);
    return half += algebra_.adjoint(half);
  }

  /// Makes the polynomials. False if a coefficient is so extreme that others may have underflowed.
  bool expand_polynomial(const Matrix& rates, const Matrix& noise) {
    Real logs = 0, count = 0;
    for (Index i = 0; i < rates.size(); ++i) {
      if (rates(i) != Scalar(0)) logs += std::log(std::abs(rates(i))), ++count;
    }
    unit_ = power_of_two(std::exp(-logs / count));
    const Matrix A = rates * unit_;
    // The factorials come last, so that a power which cancels does so exactly.
    std::vector<Matrix> F{algebra_.identity()}, W{algebra_.zero(), noise * unit_};
    for (Matrix power = A; (power.array() != Scalar(0)).any(); power = next_F(A, power)) {
      if (static_cast<Index>(F.size()) == algebra_.n()) return false;
      F.push_back(power), W.push_back(next_W(A, W.back())), W.push_back(next_W(A, W.back()));
    }
    bool moderate = true;
    for (std::vector<Matrix>* terms : {&F, &W}) {
      Real factorial = 1, k = 0;
      for (Matrix& term : *terms) {
        for (Index i = 0; i < term.size(); ++i) {
          if (term(i) == Scalar(0)) continue;
          const Real size = std::abs(term(i) /= factorial);
          moderate &=
              size < tolerance::coefficient_range && size > 1 / tolerance::coefficient_range;
        }
        factorial *= ++k;
      }
    }
    series_.assign(1, {packed(F), packed(W)});
    return moderate;
  }

  /// Chooses the unit of time for this rate, and makes the series about 0. False if they have not
  /// converged.
  bool expand_series(const Matrix& rates, const Matrix& noise, Real rate) {
    unit_ = power_of_two(tolerance::discretization_norm / rate);
    const Matrix A = rates * unit_;
    std::vector<Matrix> F{algebra_.identity()}, W{algebra_.zero(), noise * unit_};
    const bool F_ends = extend(F, [&](const Matrix& last) { return next_F(A, last); });
    const bool W_ends = extend(W, [&](const Matrix& last) { return next_W(A, last); });
    series_.assign(1, {packed(F), packed(W)});
    return F_ends && W_ends;
  }

  /// Appends terms until no entry of the next would change the sum of those before it.
  template <class Next>
  bool extend(std::vector<Matrix>& terms, const Next& next) const {
    VectorX<Real> sizes = VectorX<Real>::Zero(entries());
    for (auto k = static_cast<int>(terms.size());
         k <= tolerance::series_terms + tolerance::latest_first_term; ++k) {
      Matrix term = next(terms.back());
      term /= static_cast<Real>(k);
      bool negligible = true;
      for (Index i = 0; i < entries(); ++i) {
        if (!is_finite(term(i))) return false;
        sizes[i] += std::abs(terms.back()(i));
        negligible &= std::abs(term(i)) <= epsilon<Scalar> / tolerance::sum_roundings * sizes[i];
      }
      if (negligible) return true;
      terms.push_back(std::move(term));
    }
    return false;
  }

  Matrix packed(const std::vector<Matrix>& terms) const {
    Matrix all(entries(), static_cast<Index>(terms.size()));
    for (Index k = 0; k < all.cols(); ++k)
      std::copy_n(terms.data()[k].data(), entries(), &all(0, k));
    return all;
  }

  /// The series about `whole` units: F(a + t) = F(a) F(t) and W(a + t) = W(a) + F(a) W(t) F(a)'.
  KALMIX_INLINE const Series& series_about(Index whole) {
    const auto place = static_cast<std::size_t>(whole);
    if (KALMIX_UNLIKELY(place >= series_.size() || series_[place].F.size() == 0)) shift(place);
    return series_[place];
  }

  KALMIX_NOINLINE void shift(std::size_t whole) {
    time_ = -1, by_doubling(static_cast<Real>(whole));
    Series shifted = series_[0];
    Matrix term = algebra_.zero();
    for (Index k = 0; k < shifted.F.cols(); ++k) {
      std::copy_n(&shifted.F(0, k), entries(), term.data());
      std::copy_n(algebra_.times(F_, term).data(), entries(), &shifted.F(0, k));
    }
    for (Index k = 0; k < shifted.W.cols(); ++k) {
      std::copy_n(&shifted.W(0, k), entries(), term.data());
      Matrix sum = k == 0 ? W_ : algebra_.zero();
      algebra_.add_hermitian(sum, algebra_.times(F_, term), F_);
      std::copy_n(sum.data(), entries(), &shifted.W(0, k));
    }
    series_.resize(std::max(series_.size(), whole + 1));
    series_[whole] = std::move(shifted);
  }

  /// W(2t) = W(t) + F(t) W(t) F(t)' and F(2t) = F(t)^2. F is kept as D + E, where D has a 1 for
  /// each diagonal entry that is still near 1, so that squaring does not round away the decay of a
  /// slow mode beside a fast one.
  KALMIX_NOINLINE void by_doubling(Real units) {
    const Index size = algebra_.n();
    int doublings = 0;
    if (units > 1) units = std::frexp(units, &doublings);
    const auto assemble = [&] {
      F_ = E_;
      for (Index i = 0; i < size; ++i) F_(i, i) += D_[i];
    };
    E_.setZero(F_.rows(), F_.cols()), D_.setOnes(size);
    if (series_[0].F.cols() > 1) horner(E_.data(), series_[0].F, units, 1), E_ *= units;
    horner(W_.data(), series_[0].W, units), assemble();
    while (doublings-- > 0) {
      algebra_.times(work_, F_, W_);
      algebra_.add_hermitian(W_, work_, F_);
      for (Index i = 0; i < size; ++i) {
        if (abs2(F_(i, i)) < abs2(tolerance::near_one)) E_(i, i) = F_(i, i), D_[i] = 0;
      }
      // (D + E)^2 = D + D E + E D + E^2
      algebra_.times(work_, E_, E_);
      for (Index j = 0; j < size; ++j) {
        for (Index i = 0; i < size; ++i) E_(i, j) = work_(i, j) + (D_[i] + D_[j]) * E_(i, j);
      }
      assemble();
    }
  }

  Index most_series_ = 1;
  Algebra<Space<Scalar, Dynamic>> algebra_;
  Matrix F_, W_, E_, work_;
  VectorX<Real> D_;
  Real unit_ = 1, time_ = -1;
  bool polynomial_ = false;
  std::vector<Series> series_;
};

}  // namespace kalmix::detail
