// The likelihood of one ARMA process that is measured exactly and with no gap, in n operations a
// step. From a stationary start each step changes P by a matrix of rank one, -l l' / S, so
// Chandrasekhar's recursion carries l and the gain in place of P.
//
// The process is scaled to innovations of variance 1, and its states are those of the companion
// form, x'[i] = ar[i] x[0] + x[i + 1] + noise. F P H' is held as S ar + u.
#pragma once

#include "kalmix/detail/fit/arma.hpp"
#include "kalmix/detail/step/likelihood.hpp"

namespace kalmix::detail {

class ArmaRecursion {
 public:
  /// It finds out whether the problem is its case.
  ArmaRecursion(const Problem<double>& p, const Recipe& recipe)
      : n_(static_cast<std::size_t>(p.n)), offset_(p.d ? *p.d.data : 0) {
    const auto is_zero = [](double term) { return term == 0; };
    const auto is_gap = [](double z) { return std::isnan(z); };
    if (recipe.armas.size() != 1 || recipe.armas[0].states != p.n || p.B || p.c ||
        p.z.time_stride != 1 || *p.R.data != 0 ||
        !std::all_of(recipe.R_terms, recipe.R_terms + recipe.size, is_zero))
      return;
    // Gaps at either end change nothing for a stationary process.
    const double *end = p.z[p.steps], *first = std::find_if_not(p.z[0], end, is_gap);
    const double* gap = std::find_if(first, end, is_gap);
    if (std::all_of(gap, end, is_gap)) z_ = first, steps_ = gap - first;
  }

  bool applies() const { return steps_ > 0; }

  /// False if it would lose digits, or if interrupted.
  KALMIX_NOINLINE bool run(const ArmaProcess& process, Dual& loglik, Interrupt& interrupt) {
    if (!std::isnormal(process.deviation.value * process.deviation.value) || !start(process))
      return false;
    const Dual mean = Dual{offset_} + process.mean, scale = Dual{1} / process.deviation;
    const Index chunk =
        1 + tuning::work_between_interrupts / (static_cast<Index>(n_) + tuning::step_overhead);
    LogLikelihood<double> sum;
    Lanes slope = 0;  // Of -2 times the log-likelihood.
    Dual S = first_variance_, inverse = Dual{1} / S, *const x = x_.data();
    const Dual *const ar = ar_.data(), *const u = u_.data();
    bool steady = false;
    for (Index t = 0; t < steps_;) {
      if (interrupt.requested()) return false;
      for (const Index end = std::min(steps_, t + chunk); t < end; ++t) {
        const Dual y = (Dual{z_[t]} - mean) * scale, v = y - x[0], w = v * inverse, square = v * w;
        sum.add_variance(S.value), sum.squares += square.value;
        slope += square.slope + S.slope * inverse.value;
        for (std::size_t i = 0; i < n_; ++i) x[i] = x[i + 1] + ar[i] * y + u[i] * w;
        if (!steady) steady = move_gain(S, inverse);
      }
    }
    const auto count = static_cast<double>(steps_);
    loglik = {sum.value() - count * std::log(std::abs(process.deviation.value)),
              -0.5 * slope - count * scale.value * process.deviation.slope};
    return is_finite(loglik.value);
  }

 private:
  /// Whether it has come to rest.
  KALMIX_INLINE bool move_gain(Dual& S, Dual& inverse) {
    Dual *const l = l_.data(), *const u = u_.data();
    const Dual partial = l[0] * inverse;
    S = S - partial * l[0], inverse = Dual{1} / S;
    double left = 0;
    for (std::size_t i = 0; i < n_; ++i) {
      const Dual shifted = l[i + 1], gain = u[i];
      l[i] = shifted - partial * gain, u[i] = gain - partial * shifted;
      left += std::abs(l[i].value);
    }
    return left <= tolerance::epsilon;
  }

  /// The first step's S, u and l, from the autocovariances.
  bool start(const ArmaProcess& process) {
    const std::size_t p = process.angles.size(), q = process.ma.size();
    start_autoregression(process, n_ + q), start_average(process.ma);
    if (!(cancellation(process.ma) <= tolerance::most_arma_cancellation)) return false;
    both_.assign(n_ + 1, {});
    for (std::size_t lag = 0; lag <= n_; ++lag) {
      Dual sum = of_ma_[0] * of_ar_[lag];
      for (std::size_t k = 1; k <= q; ++k)
        sum = sum + of_ma_[k] * (of_ar_[lag + k] + of_ar_[lag < k ? k - lag : lag - k]);
      both_[lag] = sum;
    }
    first_variance_ = both_[0];
    ar_.resize(n_), u_.resize(n_), l_.assign(n_ + 1, {}), x_.assign(n_ + 1, {});
    for (std::size_t i = 0; i < n_; ++i) {
      l_[i] = both_[i + 1];
      for (std::size_t j = 0; j < std::min(i, p); ++j) l_[i] = l_[i] - ar_[j] * both_[i - j];
      u_[i] = l_[i] - ar_[i] * first_variance_;
    }
    return true;
  }

  /// Its coefficients, and its autocovariances up to `lags`.
  void start_autoregression(const ArmaProcess& process, std::size_t lags) {
    Dual unexplained{1};
    ar_.clear();
    for (const Dual& angle : process.angles) {
      ar_.push_back(angle.tanh());
      unexplained = unexplained / ar_.back().one_less_square();
    }
    of_ar_.assign(lags + 1, {}), of_ar_[0] = unexplained;
    for (std::size_t k = 0; k < lags; ++k) {
      Dual& next = of_ar_[k + 1];
      for (std::size_t j = 0; j < std::min(k, ar_.size()); ++j)
        next = next + ar_[j] * of_ar_[k - j];
      if (k >= ar_.size()) continue;
      next = next + ar_[k] * unexplained, unexplained = unexplained * ar_[k].one_less_square();
      raise_order(ar_, k);
    }
  }

  void start_average(const Lags& ma) {
    of_ma_.assign(1, Dual{1});
    for (const Dual& coefficient : ma) of_ma_.push_back(Dual{} - coefficient);
    for (std::size_t j = 0; j < ma.size(); ++j) {
      if (ma[j].is_zero()) continue;
      for (std::size_t k = j; k < ma.size(); ++k) of_ma_[k - j] = of_ma_[k - j] + ma[j] * ma[k];
    }
  }

  /// How much the autocovariances' rounding is magnified. Unlike the filter, the recursion never
  /// forgets it. This is the size of their terms, times the squared gain of the innovations'
  /// filter.
  double cancellation(const Lags& ma) {
    double gain = 1;
    for (const Dual& coefficient : ar_) gain += coefficient.value * coefficient.value;
    coefficients_to_partials(both_ = ma);
    for (const Dual& partial : both_) {
      if (!(std::abs(partial.value) < 1)) return infinity<double>;
      gain /= partial.one_less_square().value;
    }
    return of_ar_[0].value * of_ma_[0].value * gain;
  }

  std::size_t n_;
  double offset_;
  const double* z_ = nullptr;
  Index steps_ = 0;
  std::vector<Dual> of_ar_, of_ma_, both_;  ///< Autocovariances: of each part, and of the process.
  std::vector<Dual> ar_, u_, l_, x_;        ///< The last two end in a 0.
  Dual first_variance_;
};

}  // namespace kalmix::detail
