#pragma once

#include <memory>
#include <utility>

#include "kalmix/detail/series/problem.hpp"
#include "kalmix/detail/step/dynamics.hpp"

namespace kalmix::detail {

/// Serves the transition and the measurement of any step of one series, in any order. A matrix is
/// prepared again only when its address changes.
template <class Scalar>
class SeriesModel {
 public:
  Sensor<Scalar> sensor;

  KALMIX_NOINLINE SeriesModel(const Problem<Scalar>& problem, Index rows, bool needs_root,
                              bool backward = false)
      : sensor(problem.n, rows, problem.m),
        problem_(problem),
        dynamics_(problem.n, rows, needs_root, backward),
        transition_varies_(problem.transition_varies()),
        offset_varies_(problem.offset_varies()),
        sensor_varies_(problem.sensor_varies()) {}
  KALMIX_NOINLINE ~SeriesModel() {}

  /// `rejected`, which may be null, flags the steps whose measurement was not used.
  KALMIX_NOINLINE void select(Index series, const bool* rejected = nullptr) {
    series_ = series;
    if (std::exchange(revision_, problem_.revision) != problem_.revision)
      F_ = Q_ = G_ = H_ = R_ = nullptr;
    rejected_ = rejected;
    z_ = problem_.z.of(series), d_ = problem_.d.of(series);
    if (!sensor_varies_) load_sensor(0);
    if (problem_.steps < 2 && !problem_.predict_first) return;
    const Index first = problem_.predict_first ? -1 : 0;
    if (!transition_varies_) load_transition(first);
    if (!offset_varies_) load_offset(first);
  }

  /// Puts the measurement of step t in `sensor`. False if it is infinite.
  KALMIX_INLINE bool read(Index t) {
    if (sensor_varies_) load_sensor(t);
    return sensor.read(z_[t], d_[t]);
  }

  /// The transition from step t to t + 1. With correlated noise this reads the measurement of step
  /// t.
  KALMIX_INLINE const Transition<Scalar>& transition(Index t) {
    if (offset_varies_) load_offset(t);
    if (transition_varies_) load_transition(t);
    return dynamics_.transition();
  }

  /// B u + c of that transition alone, in discrete time.
  KALMIX_INLINE const Scalar* offset(Index t) {
    if (offset_varies_) load_offset(t);
    return dynamics_.transition().offset.data();
  }

  /// Of the last transition served.
  KALMIX_INLINE const RealOf<Scalar>* driving_noise() { return dynamics_.driving_noise(); }
  /// No transition leads into step t, so the one out of it gives the driving noise. With correlated
  /// noise that is not known before the update.
  KALMIX_NOINLINE void start_at(Index t) {
    if (problem_.S) {
      dynamics_.forget_driving_noise();
    } else if (transition_varies_ && t + 1 < problem_.steps) {
      load_transition(t);
    }
  }

  /// F' of the last transition served.
  KALMIX_INLINE const Transition<Scalar>& adjoint() { return dynamics_.adjoint(); }
  /// The index into F, Q, G, B, c and u of the transition out of step t.
  KALMIX_INLINE Index entry(Index t) const { return t + problem_.predict_first; }

 private:
  KALMIX_NOINLINE void load_sensor(Index t) {
    const Problem<Scalar>& p = problem_;
    if (const Scalar* H = p.H.at(series_, t); H != std::exchange(H_, H)) {
      sensor.set_H(ConstRowMajorMap<Scalar>(H, p.m, p.n));
    }
    if (const Scalar* R = p.R.at(series_, t); R != std::exchange(R_, R)) {
      sensor.set_R(ConstRowMajorMap<Scalar>(R, p.m, p.m));
    }
  }

  KALMIX_NOINLINE void load_offset(Index t) {
    const Problem<Scalar>& p = problem_;
    const Index e = entry(t);
    dynamics_.set_offset(p.B.at(series_, e), p.u.at(series_, e), p.controls, p.c.at(series_, e));
  }

  KALMIX_NOINLINE void load_transition(Index t) {
    const Problem<Scalar>& p = problem_;
    if (p.continuous()) return discretize(t);
    const Index e = entry(t);
    const Scalar *F = p.F.at(series_, e), *Q = p.Q.at(series_, e), *G = p.G.at(series_, e);
    prefetch(p.F, e + 1), prefetch(p.Q, e + 1);
    if (F != std::exchange(F_, F) || p.S) dynamics_.set_F(F, !p.F.time_stride && !p.S);
    if (p.S) {
      load_offset(t);
      if (t < 0 || !read(t) || (rejected_ && rejected_[t])) sensor.drop();
      dynamics_.condition_on(sensor, p.S.at(series_, std::max<Index>(t, 0)), Q, G, p.noises);
    } else if (Q != Q_ || G != G_) {
      dynamics_.set_noise(Q_ = Q, G_ = G, p.noises);
      if (!p.Q.time_stride && !p.G.time_stride) dynamics_.triangularize_root();
    }
  }

  /// Matrices that vary come from main memory, and a step's arithmetic is long enough to hide that.
  KALMIX_INLINE void prefetch([[maybe_unused]] const Blocks<const Scalar>& matrices,
                              Index entry) const {
    if (entry >= problem_.transitions()) return;
#if defined(__GNUC__)
    constexpr Index line = 64 / sizeof(Scalar);
    const Index size = std::min<Index>(std::min(matrices.time_stride, problem_.n * problem_.n),
                                       tuning::prefetched_lines * line);
    for (Index i = 0; i < size; i += line) __builtin_prefetch(matrices.at(series_, entry) + i);
#endif
  }

  /// The caller has made sure that the longest interval does not overflow.
  void discretize(Index t) {
    const Problem<Scalar>& p = problem_;
    if (!discretizer_)
      discretizer_ =
          std::make_unique<Discretizer<Scalar>>(p.n, p.controls, p.F.data, p.Q.data, p.B.data);
    discretizer_->evaluate(p.interval(series_, t));
    dynamics_.set_discretized(*discretizer_, p.u.at(series_, t), p.controls);
  }

  const Problem<Scalar>& problem_;
  Dynamics<Scalar> dynamics_;
  std::unique_ptr<Discretizer<Scalar>> discretizer_;
  const bool transition_varies_, offset_varies_, sensor_varies_;
  Index series_ = 0, revision_ = 0;
  const bool* rejected_ = nullptr;
  Blocks<const Scalar> z_, d_;
  const Scalar *F_ = nullptr, *Q_ = nullptr, *G_ = nullptr, *H_ = nullptr, *R_ = nullptr;
};

}  // namespace kalmix::detail
