// The `Objective` of a ready model. It writes the vector into its own copies of the matrices, runs
// the same solver each time, and chains the gradient in the matrices back to the vector.
#pragma once

#include "kalmix/detail/fast/arma_recursion.hpp"
#include "kalmix/detail/fit/lattice.hpp"
#include "kalmix/detail/fit/objective.hpp"
#include "kalmix/detail/series/solver.hpp"

namespace kalmix::detail {

class StructuralObjective final : public Objective, Interrupt {
 public:
  /// `base` is one real series. Only its H may vary in time, and it has one row if there is an
  /// ARMA.
  KALMIX_COLD StructuralObjective(const Problem<double>& base, Recipe recipe,
                                  FastPhaseMaker<double> make)
      : base_(base),
        p_(base),
        recipe_(std::move(recipe)),
        filter_({p_, Job::filter, true, *this}, FormName::automatic, plain_, make),
        gradient_({p_, Job::gradient, true, *this}, FormName::automatic, derivatives_, make),
        recursion_(base_, recipe_) {
    const Index n = p_.n, m = p_.m;
    const auto sized = [](VectorX<double>& array, Index size) {
      return array.setZero(size).data();
    };
    plain_.loglik = {&loglik_}, plain_.report = {report_};
    derivatives_ = plain_;
    p_.Q = {sized(Q_, n * n)}, derivatives_.dW = {sized(dQ_, n * n)};
    p_.R = {sized(R_, m * m)}, derivatives_.dR = {sized(dR_, m * m)};
    if (recipe_.armas.empty()) return;
    const Index rows = base.H.time_stride ? p_.steps : 1;
    p_.F = {sized(F_, n * n)}, derivatives_.dF = {sized(dF_, n * n)};
    p_.H = {sized(H_, rows * n), 0, base.H.time_stride ? n : 0}, derivatives_.dH = {sized(dH_, n)};
    std::copy_n(base.F.data, n * n, F_.data());
    for (Index t = 0; t < rows; ++t) std::copy_n(base.H[t], n, &H_[t * n]);
    // Without a free autoregression the lattice's F and Q are fixed.
    bool moves_F = false,
         moves_Q = std::any_of(recipe_.Q_terms, recipe_.Q_terms + n * n * recipe_.size,
                               [](double term) { return term != 0; });
    for (const Recipe::Arma& arma : recipe_.armas) {
      const bool free = arma.ar.first >= 0 || arma.seasonal_ar.first >= 0;
      moves_F |= free || arma.sum_state >= 0, moves_Q |= free;
    }
    if (!moves_F) derivatives_.dF = {};
    if (!moves_Q) derivatives_.dW = {};
    if (base.d) p_.d = {&d_}, derivatives_.dd = {&dd_};
    if (base.c) p_.c = {sized(c_, n)}, derivatives_.dc = {sized(dc_, n)};
    std::copy_n(base.c.data, c_.size(), c_.data());
  }

  bool evaluate(const double* values, double& loglik, double* gradient,
                Interrupt& interrupt) override {
    interrupt_ = &interrupt, ++passes;
    if (!by_recursion(values, gradient) && !by_filter(values, gradient)) return false;
    loglik = loglik_ + recipe_.constant;
    return is_finite(loglik) &&
           (!gradient || std::all_of(gradient, gradient + recipe_.size, is_finite<double>));
  }

 private:
  bool requested() override { return interrupt_->requested(); }

  bool by_recursion(const double* values, double* gradient) {
    if (!recursion_.applies()) return false;
    if (gradient) std::fill_n(gradient, recipe_.size, 0.0);
    Dual loglik;
    for (Index first = 0; first < (gradient ? recipe_.size : 1); first += Lanes::count) {
      process_.read(recipe_.armas[0], recipe_.invertible, values, first);
      if (!recursion_.run(process_, loglik, *this)) return false;
      if (gradient) add_slopes(gradient, first, loglik.slope);
    }
    loglik_ = loglik.value;
    return true;
  }

  bool by_filter(const double* values, double* gradient) {
    if (!write_matrices(values) || !(gradient ? gradient_ : filter_).solve(0).ok()) return false;
    if (gradient) chain(values, gradient);
    return true;
  }

  bool write_matrices(const double* values) {
    const Index n = p_.n;
    ++p_.revision;
    // Q = base + the sum of value^2 term, and so is R.
    const auto add_terms = [&](VectorX<double>& to, const double* base, const double* terms) {
      for (Index i = 0; i < to.size(); ++i) {
        to[i] = base[i];
        for (Index k = 0; k < recipe_.size; ++k)
          to[i] += terms[i * recipe_.size + k] * (values[k] * values[k]);
      }
    };
    add_terms(Q_, base_.Q.data, recipe_.Q_terms), add_terms(R_, base_.R.data, recipe_.R_terms);
    if (base_.d) d_ = *base_.d.data;
    double total = 0;
    for (const Recipe::Arma& arma : recipe_.armas) {
      build_lattice(arma, values, recipe_.size);
      d_ += process_.mean.value;
      if (base_.c && arma.sum_state >= 0) c_[arma.sum_state] = process_.mean.value;
      if (!(lattice_.Q(0, 0).value > recipe_.least_innovation)) return false;
      for_each_entry(arma, [&](Index at, const Dual& F, const Dual& Q) {
        F_[at] = F.value, Q_[at] = Q.value;
      });
      for (Index j = 0; j < arma.states; ++j) {
        const double h = lattice_.H(static_cast<std::size_t>(j)).value;
        for (Index at = arma.first_state + j; at < H_.size(); at += n) H_[at] = h;
        if (arma.sum_state >= 0) F_[arma.sum_state * n + arma.first_state + j] = h;
        total += h;
      }
    }
    return is_finite(total + Q_.sum() + R_.sum());
  }

  void chain(const double* values, double* gradient) {
    for (Index k = 0; k < recipe_.size; ++k) {
      double total = 0;
      for (Index i = 0; i < dQ_.size(); ++i)
        total += dQ_[i] * recipe_.Q_terms[i * recipe_.size + k];
      for (Index i = 0; i < dR_.size(); ++i)
        total += dR_[i] * recipe_.R_terms[i * recipe_.size + k];
      gradient[k] = 2 * values[k] * total;
    }
    for (const Recipe::Arma& arma : recipe_.armas) {
      for (Index first = arma.next_entry(0); first < recipe_.size;
           first = arma.next_entry(first + Lanes::count)) {
        build_lattice(arma, values, first);
        const bool summed = arma.sum_state >= 0;
        Lanes slope = (dd_ + (summed && base_.c ? dc_[arma.sum_state] : 0)) * process_.mean.slope;
        for_each_entry(arma, [&](Index at, const Dual& F, const Dual& Q) {
          slope += dF_[at] * F.slope + dQ_[at] * Q.slope;
        });
        for (Index j = 0, at = arma.first_state; j < arma.states; ++j, ++at) {
          const double by_F = summed ? dF_[arma.sum_state * p_.n + at] : 0;
          slope += (dH_[at] + by_F) * lattice_.H(static_cast<std::size_t>(j)).slope;
        }
        add_slopes(gradient, first, slope);
      }
    }
  }

  void add_slopes(double* gradient, Index first, Lanes slope) const {
    for (int lane = 0; lane < Lanes::count && first + lane < recipe_.size; ++lane)
      gradient[first + lane] += slope[lane];
  }

  void build_lattice(const Recipe::Arma& arma, const double* values, Index moving) {
    process_.read(arma, recipe_.invertible, values, moving);
    lattice_.build(process_, static_cast<std::size_t>(arma.states));
  }

  /// Calls `visit(place in the whole matrix, F, Q)` over the component's block.
  template <class Visit>
  void for_each_entry(const Recipe::Arma& arma, const Visit& visit) const {
    for (Index i = 0; i < arma.states; ++i) {
      for (Index j = 0; j < arma.states; ++j) {
        const auto row = static_cast<std::size_t>(i), column = static_cast<std::size_t>(j);
        visit((arma.first_state + i) * p_.n + arma.first_state + j, lattice_.F(row, column),
              lattice_.Q(row, column));
      }
    }
  }

  const Problem<double> base_;
  Problem<double> p_;
  Recipe recipe_;
  Outputs<double> plain_, derivatives_;
  Solver<double> filter_, gradient_;
  ArmaRecursion recursion_;
  Interrupt* interrupt_ = nullptr;
  VectorX<double> F_, H_, Q_, R_, dF_, dH_, dQ_, dR_, c_, dc_;
  ArmaProcess process_;
  Lattice lattice_;
  double loglik_ = 0, d_ = 0, dd_ = 0;
  std::int64_t report_[4] = {};
};

}  // namespace kalmix::detail
