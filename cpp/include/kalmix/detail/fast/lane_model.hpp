// A model for each lane, in a space of N states or fewer.
#pragma once

#include "kalmix/detail/linalg/lanes.hpp"
#include "kalmix/detail/step/sensor.hpp"
#include "kalmix/detail/step/transition.hpp"

namespace kalmix::detail {

/// `from` must be padded to N states or more.
template <int N>
KALMIX_NOINLINE void set_lane(Transition<Lanes, N>& to, int l, const Transition<double>& from) {
  for (Index j = 0; j < N; ++j) {
    to.offset[j].set(l, from.offset[j]);
    for (Index i = 0; i < N; ++i) to.F(i, j).set(l, from.F(i, j)), to.W(i, j).set(l, from.W(i, j));
  }
}

/// One scalar observation of each lane's sensor.
template <int N>
struct LaneObservation {
  Lanes h[N], noise, value;

  /// Beyond the sensor's count, it is an observation that tells nothing.
  KALMIX_NOINLINE void set_lane(int l, const Sensor<double>& sensor, Index s) {
    const bool present = s < sensor.count();
    noise.set(l, present ? sensor.noise(s) : 1);
    for (Index j = 0; j < N; ++j) h[j].set(l, present ? sensor.row(s)[j] : 0);
  }
};

}  // namespace kalmix::detail
