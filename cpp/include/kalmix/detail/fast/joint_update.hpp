// A few observations of a state of middle size. Each scalar update waits for the last one's P, and
// that wait is longer than its arithmetic. Here the updates run on their joint covariance, H P H',
// which is a few registers, and P is read once and written once.
#pragma once

#include "kalmix/detail/linalg/multiply.hpp"
#include "kalmix/detail/step/results.hpp"

namespace kalmix::detail {

template <class Space>
class JointUpdate {
 public:
  using Scalar = typename Space::Scalar;

  /// Observations go in groups of `most`, and one that is left over goes alone.
  template <class Reading>
  static KALMIX_INLINE bool covers(const Reading& sensor, Index s) {
    return sensor.count() - s / most * most > 1 && !sensor.has_exact();
  }

  /// Observation s, whose gain goes to K. The first of a group updates x and P with all of it.
  /// After the last group only P's lower triangle is up to date.
  template <class Reading>
  KALMIX_INLINE Innovation<Scalar> observe(const Space& space, Scalar* x, Scalar* P, Scalar* K,
                                           const Reading& sensor, Index s) {
    const Index place = s % most, left = sensor.count() - s;
    if (place == 0) {
      left == 2   ? run<2>(space, x, P, sensor, s)
      : left == 3 ? run<3>(space, x, P, sensor, s)
                  : run<most>(space, x, P, sensor, s);
      if (left > most) mirror(space, P);
    }
    copy(space, K, &K_(0, place));
    return innovations_[place];
  }

 private:
  static constexpr int most = 4;

  template <int Size, class Reading>
  KALMIX_NOINLINE void run(const Space space, Scalar* x, Scalar* P, const Reading& sensor,
                           Index first) {
    using Ops = typename Space::Ops;
    Eigen::Matrix<Scalar, Space::Rows, Size> M;
    const Scalar* h[Size];
    KALMIX_EACH (j, Size) h[j] = sensor.row(first + j);
    // M = P H'
    for_strips<3>(space, 0, [&](Index row, auto packs) KALMIX_INLINE_LAMBDA {
      typename Ops::Pack total[Size][packs] = {};
      for (Index k = 0; k < space.span(); ++k) {
        KALMIX_EACH (p, packs) {
          const auto column = Ops::load(P + k * Space::Rows + row + p * Space::width);
          KALMIX_EACH (j, Size) total[j][p] += column * h[j][k];
        }
      }
      KALMIX_EACH (j, Size) {
        KALMIX_EACH (p, packs) Ops::store(&M(row + p * Space::width, j), total[j][p]);
      }
    });
    // v = z - H x, and the lower triangle of S = H M + R
    Scalar v[Size], S[Size][Size];
    KALMIX_EACH (j, Size) {
      v[j] = sensor.value(first + j) - dot(space, h[j], x);
      KALMIX_EACH (i, Size) {
        if (i >= j) S[i][j] = dot(space, h[i], &M(0, j));
      }
    }
    KALMIX_EACH (j, Size) {
      const Scalar variance = S[j][j] + sensor.noise(first + j), weight = 1 / variance;
      innovations_[j] = {v[j], variance, weight};
      set_scaled(space, &K_(0, j), &M(0, j), weight);
      add_scaled(space, x, &K_(0, j), v[j]);
      // What this update does to the later observations.
      KALMIX_EACH (i, Size) {
        if (i <= j) continue;
        const Scalar share = S[i][j] * weight;
        v[i] -= share * v[j];
        add_scaled(space, &M(0, i), &M(0, j), -share);
        KALMIX_EACH (k, Size) {
          if (k >= i) S[k][i] -= share * S[k][j];
        }
      }
    }
    multiply_tiles<adjoint_right | lower_only | subtracted>(space, P, K_.data(), M.data(), P, Size);
  }

  Eigen::Matrix<Scalar, Space::Rows, most> K_ = decltype(K_)::Zero();
  Innovation<Scalar> innovations_[most] = {};
};

}  // namespace kalmix::detail
