// The covariance form across series that have their own gaps or their own constant models.
//
// Whatever is out of the ordinary fails its lane, and that series is run again by itself. So does
// part of a row that is missing under a dense R.
#pragma once

#include "kalmix/detail/fast/lane_filter.hpp"
#include "kalmix/detail/fast/lane_group.hpp"
#include "kalmix/detail/fast/lane_model.hpp"

namespace kalmix::detail {

/// Whether a batch that may run across lanes can take this path.
template <class Scalar>
bool own_gaps_applies(const Task<Scalar>& task, const Outputs<Scalar>& out) {
  const Problem<Scalar>& p = task.problem;
  return task.job == Job::filter && p.n <= tuning::most_lane_states && p.steps > 1 &&
         !p.transition_varies() && !p.sensor_varies() &&
         out.asks_only(Written::forward, {Output::mean, Output::cov, Output::std});
}

/// N is the number of states, or above four a bound on it. The rest are then zeros.
template <int N>
class OwnGaps final : public GroupPhase {
 public:
  KALMIX_COLD explicit OwnGaps(const Task<double>& task)
      : task_(task),
        p_(task.problem),
        inputs_(p_),
        model_(p_, Space<double, N>::Rows, false),
        transition_(N),
        observations_(static_cast<std::size_t>(p_.m)),
        L_(observations_.size() * observations_.size(), Lanes(0)),
        zeros_(observations_.size(), 0.0) {}

  bool run(LaneGroup& group) override {
    inputs_.select(group);
    Index first = p_.steps, joined = 0;
    dense_ = false;
    for (int l = 0; l < Lanes::count; ++l) {
      load_model(group, l);
      first = std::min(first, start(group[l].segment));
      joined = std::max(joined, start(group[l].segment));
    }
    filter_.form.state.x.setZero(), filter_.form.state.P.setZero();
    for (Index t = first; t < p_.steps;) {
      if (task_.interrupt.requested()) return false;
      for (int l = 0; l < Lanes::count; ++l) {
        if (t == start(group[l].segment)) join(group[l], l);
      }
      const Index end = t < joined ? t + 1 : std::min(p_.steps, t + task_.chunk());
      advance(group, t, end);
      t = end;
    }
    for (int l = 0; l < Lanes::count; ++l) leave(group, l);
    return true;
  }

 private:
  struct Observation : LaneObservation<N> {
    Index component[Lanes::count];
  };

  KALMIX_INLINE Index n() const { return N <= tuning::small_states ? N : p_.n; }
  static Index start(const Segment& segment) { return segment.first + segment.filtered_start; }

  void load_model(LaneGroup& group, int l) {
    model_.select(group[l].segment.series);
    set_lane(transition_, l, model_.transition(p_.predict_first ? -1 : 0));
    Sensor<double>& sensor = model_.sensor;
    sensor.read(zeros_.data());
    if (sensor.has_exact()) group.fail(l);
    dense_ |= !sensor.diagonal();
    for (Index j = 0; j < N; ++j) information_diagonal_[j].set(l, sensor.information_diagonal()[j]);
    for (Index s = 0; s < p_.m; ++s) {
      Observation& observation = observations_.data()[s];
      observation.set_lane(l, sensor, s);
      observation.component[l] = sensor.component(s);
      for (Index k = 0; k < s; ++k) {
        L_.data()[s * p_.m + k].set(l, sensor.diagonal() ? 0 : sensor.factor().L(s, k));
      }
    }
  }

  void join(Solver<double>& solver, int l) {
    const MatrixX<double>& P = solver.belief.as(false);
    for (Index j = 0; j < N; ++j) {
      filter_.form.state.x[j].set(l, j < n() ? solver.belief.mean[j] : 0);
      for (Index i = 0; i < N; ++i)
        filter_.form.state.P(i, j).set(l, std::max(i, j) < n() ? P(i, j) : 0);
    }
    filter_.likelihood.clear(l), filter_.unusual.set(l, 0);
  }

  KALMIX_NOINLINE void advance(const LaneGroup& group, Index t, Index end) {
    const bool offset_varies = p_.offset_varies(), filtered_start = group[0].segment.filtered_start;
    double *mean[Lanes::count], *cov[Lanes::count], *deviation[Lanes::count];
    for (int l = 0; l < Lanes::count; ++l) {
      const bool stores = group.live(l) && t >= start(group[l].segment);
      const Outputs<double>& out = group[l].out;
      mean[l] = stores ? out.mean.data : nullptr, cov[l] = stores ? out.cov.data : nullptr;
      deviation[l] = stores ? out.std.data : nullptr;
    }

    const Index n = this->n();
    const auto any = [](double*(&to)[Lanes::count]) {
      return std::any_of(to, to + Lanes::count, [](double* place) { return place != nullptr; });
    };
    const bool means = any(mean), covs = any(cov), deviations = any(deviation);
    for (; t < end; ++t) {
      if (t > 0 || filtered_start) {
        if (offset_varies) inputs_.offset(transition_.offset.data(), t - 1);
        filter_.predict(transition_);
      }
      update(t);
      if (means) scatter(mean, t * n, filter_.form.state.x.data(), n);
      if (covs && n == N) scatter(cov, t * N * N, filter_.form.state.P.data(), N * N);
      for (Index j = 0; covs && n < N && j < n; ++j)
        scatter(cov, (t * n + j) * n, &filter_.form.state.P(0, j), n);
      if (deviations) {
        Lanes roots[N];
        for (Index i = 0; i < N; ++i) roots[i] = filter_.form.variance(i).sqrt();
        scatter(deviation, t * n, roots, n);
      }
    }
  }

  KALMIX_INLINE void update(Index t) {
    const Index m = p_.m;
    Observation* observations = observations_.data();
    filter_.begin_update(information_diagonal_);
    Lanes present = 0;
    for (Index s = 0; s < m; ++s) {
      Observation& observation = observations[s];
      Lanes value = inputs_.measurement(t, observation.component);
      if (dense_) {
        const Lanes here = value.if_present(1);
        if (s > 0) filter_.unusual += (here - present) * (here - present);
        for (Index k = 0; k < s; ++k) value -= L_.data()[s * m + k] * observations[k].value;
        observation.value = value, present = here;
      }
      filter_.observe(observation.h, observation.noise, value);
    }
    filter_.finish_update();
  }

  void leave(LaneGroup& group, int l) {
    double x[N], P[N * N], total = 0;
    for (Index i = 0; i < N; ++i) total += x[i] = filter_.form.state.x[i][l];
    for (Index i = 0; i < N * N; ++i) total += P[i] = filter_.form.state.P(i)[l];
    if (!group.live(l)) return;
    Solver<double>& solver = group[l];
    solver.belief.set(n(), N, {x, P});
    if (filter_.unusual[l] != 0 || !is_finite(total) ||
        !filter_.likelihood.add_to(solver.likelihood, l))
      group.fail(l);
  }

  Task<double> task_;
  const Problem<double>& p_;
  GroupInputs inputs_;
  SeriesModel<double> model_;
  LaneFilter<N> filter_;
  Transition<Lanes, N> transition_;
  std::vector<Observation> observations_;
  std::vector<Lanes> L_;
  std::vector<double> zeros_;
  Lanes information_diagonal_[N] = {};
  bool dense_ = false;
};

}  // namespace kalmix::detail
