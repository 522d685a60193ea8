// The normal form of a batch of series, and the task of running it.
#pragma once

#include <cstdint>
#include <functional>

#include "kalmix/detail/linalg/scalar.hpp"
#include "kalmix/detail/series/interrupt.hpp"
#include "kalmix/detail/tolerances.hpp"
#include "kalmix/status.hpp"

namespace kalmix::detail {

/// Dense row-major blocks, one for each series and step. A stride is 0 where nothing varies.
template <class Entry>
struct Blocks {
  Entry* data = nullptr;
  Index series_stride = 0, time_stride = 0;

  explicit operator bool() const { return data != nullptr; }
  KALMIX_INLINE Entry* operator[](Index t) const { return data + t * time_stride; }
  KALMIX_INLINE Entry* at(Index series, Index t) const {
    return (*this)[t] + series * series_stride;
  }
  Blocks of(Index series) const { return {at(series, 0), series_stride, time_stride}; }
};

/// The rows of the array in which a diffuse start comes and goes; see `DiffusePart::read`.
constexpr Index packed_diffuse_rows(Index n) { return (2 + tolerance::error_samples) * n + 3; }

/// x[t+1] = F x + B u + c + G w, z = H x + d + v, for `series` series of `steps` steps.
template <class Scalar>
struct Problem {
  using Input = Blocks<const Scalar>;

  Index series = 0, steps = 0, n = 0, m = 0, noises = 0, controls = 0;
  Input z, F, H, Q, R, G, S, B, c, d, u;
  Input x0, P0, diffuse, rounding;  ///< The start; see `Belief::read`.
  bool is_root = false;             ///< P0 is a square root.
  bool predict_first = false;       ///< The start lies at step -1, which entry 0 of F leads out of.
  bool filtered_start = false;      ///< The start has had the first measurement's update.
  bool shared = false;              ///< All series have the same covariances.
  double gate = 0;                  ///< Steps with a larger NIS are left out; 0 for no gate.
  Index draws = 0;                  ///< For sampling: `noise` has `draws` rows of 2n a step.
  Input noise;
  Index revision = 0;  ///< Whoever changes a matrix in place between runs must raise this.

  /// A model in continuous time has the samples' times, as one or the other of these. F is then A,
  /// Q is the density of the state's noise, and B is a rate.
  Blocks<const double> times;
  Blocks<const std::int64_t> ticks;
  double ticks_per_unit = 1;

  bool continuous() const { return times || ticks; }
  /// The time from step t to the next.
  double interval(Index s, Index t) const {
    if (times) return *times.at(s, t + 1) - *times.at(s, t);
    const auto tick = [&](Index k) { return static_cast<std::uint64_t>(*ticks.at(s, k)); };
    return static_cast<double>(tick(t + 1) - tick(t)) / ticks_per_unit;
  }

  Index transitions() const { return steps - 1 + predict_first; }

  /// The length of an output's axis, by its letter.
  Index extent(char axis) const {
    switch (axis) {
        // clang-format off
      case 'T': return steps;
      case 'L': return steps - 1;
      case 'M': return transitions();
      case 'n': return n;
      case 'm': return m;
      case 'p': return controls;
      case 'D': return draws;
      case 'U': return packed_diffuse_rows(n);
      default: return axis - '0';
        // clang-format on
    }
  }

  bool transition_varies() const {
    return F.time_stride || Q.time_stride || G.time_stride || S || continuous();
  }
  bool offset_varies() const { return B.time_stride || u.time_stride || c.time_stride; }
  bool sensor_varies() const { return H.time_stride || R.time_stride; }
};

enum class Job { filter, smooth, gradient, sample };
/// The fast forms come before `sqrt`, since a batch reports the last form that any series took.
enum class FormName : int { covariance, joseph, information, sqrt, automatic };

struct Outcome {
  Status status = Status::ok;
  Index step = -1, component = -1;

  bool ok() const { return status == Status::ok; }
};

/// A second thread, for a run that has a core to spare.
struct Assistant {
  using Prepare = std::function<void(Index item, int side)>;
  using Finish = std::function<bool(Index item, int side)>;

  /// Each thread takes the next of `count` items, prepares it, and finishes it once all earlier
  /// ones are finished. The caller is side 0, and takes item 0. A false `finish` stops both.
  virtual void share(Index count, const Prepare& prepare, const Finish& finish) = 0;

 protected:
  ~Assistant() = default;
};

class Partition;

/// What every part of one worker's run needs to know.
template <class Scalar>
struct Task {
  const Problem<Scalar>& problem;
  Job job;
  bool guarded;  ///< A fast form must return `imprecise` where it would cancel.
  Interrupt& interrupt;
  Assistant* assistant = nullptr;
  const Partition* partition = nullptr;  ///< Of the series in hand, for a phase that runs by axes.

  /// How many steps to take between two questions to `interrupt`.
  Index chunk() const {
    const Index size = problem.n + problem.m;
    return 1 + tuning::work_between_interrupts / (size * size * size + tuning::step_overhead);
  }
};

/// The steps of one series from `first` up to `end`. If `filtered_start`, the start belongs after
/// the update at step `first`, which may then be -1.
struct Segment {
  Index series = 0, first = 0, end = 0;
  bool filtered_start = false;

  KALMIX_INLINE bool measures(Index t) const { return t > first || !filtered_start; }
};

}  // namespace kalmix::detail
