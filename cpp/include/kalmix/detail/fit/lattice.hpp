// An ARMA process in lattice form. The Python layer's `arma_forms` says why this form is fitted.
#pragma once

#include "kalmix/detail/fit/arma.hpp"

namespace kalmix::detail {

class Lattice {
 public:
  /// For n states.
  KALMIX_NOINLINE void build(const ArmaProcess& process, std::size_t n) {
    n_ = n;
    // Each row gives an error at t + 1 in terms of the backward errors at t and the innovation.
    rows_.assign((n + 1) * (n + 1), {});
    Dual* forward = rows_.data();
    forward[n].value = 1;
    for (std::size_t k = n; k-- > 0;) {
      const Dual angle = k < process.angles.size() ? process.angles[k] : Dual{};
      const Dual sine = angle.tanh(), cosine = angle.sech();
      Dual* backward = &rows_[(k + 1) * (n + 1)];
      for (std::size_t j = k + 1; j <= n; ++j)
        backward[j] = Dual{} - sine * forward[j], forward[j] = cosine * forward[j];
      backward[k] = cosine, forward[k] = sine;
    }
    // The first state is the autoregression. Its value j steps ago is (F^j e_0)' x.
    H_.assign(n, {}), H_[0].value = 1, lagged_ = H_;
    for (const Dual& coefficient : process.ma) {
      work_.assign(n, {});
      for (std::size_t j = 0; j < n; ++j) {
        if (lagged_[j].is_zero()) continue;
        for (std::size_t i = 0; i < n; ++i) work_[i] = work_[i] + F(i, j) * lagged_[j];
      }
      for (std::size_t i = 0; i < n; ++i) H_[i] = H_[i] - coefficient * work_[i];
      lagged_.swap(work_);
    }
    for (Dual& entry : H_) entry = entry * process.deviation / F(0, n);
  }

  const Dual& F(std::size_t i, std::size_t j) const { return rows_[i * (n_ + 1) + j]; }
  Dual Q(std::size_t i, std::size_t j) const { return F(i, n_) * F(j, n_); }
  const Dual& H(std::size_t j) const { return H_[j]; }

 private:
  std::size_t n_ = 0;
  std::vector<Dual> rows_, H_, lagged_, work_;
};

}  // namespace kalmix::detail
