#pragma once

#include <vector>

#include "kalmix/detail/linalg/lanes.hpp"
#include "kalmix/detail/linalg/ldl.hpp"

namespace kalmix::detail {

/// Mahalanobis distances from one Gaussian to many points, several points to a register.
class Distances {
 public:
  VectorX<double> expected;  ///< The Gaussian's mean,
  Ldl<double> factor;        ///< and its covariance.

  /// `points` has `count` rows of m.
  Distances(const double* points, Index count, Index m)
      : expected(m),
        count_(count),
        groups_((count + Lanes::count - 1) / Lanes::count),
        points_(static_cast<std::size_t>(m * groups_), Lanes(0)),
        work_(static_cast<std::size_t>(3 * m)) {
    for (Index j = 0; j < count; ++j) {
      for (Index i = 0; i < m; ++i) {
        points_.data()[i * groups_ + j / Lanes::count].set(static_cast<int>(j % Lanes::count),
                                                           points[j * m + i]);
      }
    }
  }

  KALMIX_NOINLINE void write(double* to, bool squared) {
    write_up_to<tuning::most_unrolled_distance>(to, squared);
  }

 private:
  template <int Most>
  void write_up_to(double* to, bool squared) {
    if constexpr (Most == 0) {
      write<Dynamic>(to, squared);
    } else if (factor.size == Most && factor.rank == Most) {
      write<Most>(to, squared);
    } else {
      write_up_to<Most - 1>(to, squared);
    }
  }

  template <int M>
  void write(double* to, bool squared) {
    const Index m = M == Dynamic ? factor.size : M, rank = M == Dynamic ? factor.rank : M;
    // With a constant M all of these stay in registers.
    constexpr int fixed = M == Dynamic ? 1 : M;
    Lanes own[3 * fixed];
    double L[fixed][fixed];
    const Lanes* rows[fixed];
    Lanes *white = M == Dynamic ? work_.data() : own, *centre = white + m, *weight = centre + m;
    const auto row = [&](Index s) { return points_.data() + factor.order[s] * groups_; };
    for (Index s = 0; s < m; ++s) {
      centre[s] = expected[factor.order[s]], weight[s] = s < rank ? 1 / factor.pivot[s] : 0;
      if (M != Dynamic) rows[s] = row(s);
      for (Index k = 0; M != Dynamic && k < s; ++k) L[s][k] = factor.L(s, k);
    }
    for (Index group = 0, groups = groups_; group < groups; ++group) {
      Lanes total = 0;
      for (Index s = 0; s < m; ++s) {
        const Lanes point = (M == Dynamic ? row(s) : rows[s])[group];
        white[s] = point - centre[s];
        for (Index k = 0; k < s && k < rank; ++k)
          white[s] -= white[k] * (M == Dynamic ? factor.L(s, k) : L[s][k]);
        total += white[s] * (white[s] * weight[s]);
        // Where there is no variance, a point that is off by more than rounding is infinitely far.
        for (int l = 0; s >= rank && l < Lanes::count; ++l) {
          if (std::abs(white[s][l]) > tolerance::detection_agreement * std::abs(point[l]))
            total.set(l, infinity<double>);
        }
      }
      if (!squared) total = total.sqrt();
      const Index first = group * Lanes::count;
      if (first + Lanes::count <= count_) {
        Lanes::Ops::store(to + first, total.pack);
      } else {
        const Lanes rest = total;
        for (int l = 0; first + l < count_; ++l) to[first + l] = rest[l];
      }
    }
  }

  Index count_, groups_;
  std::vector<Lanes> points_, work_;
};

}  // namespace kalmix::detail
