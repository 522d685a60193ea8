// The covariance form across series that have their own gaps or their own constant models.
//
// A gap is a weight of zero. Whatever is out of the ordinary fails its lane, and that series is
// run again by itself: an exact sensor, cancellation, overflow, part of a row missing in a dense R.
#pragma once

#include "kalmix/detail/fast/lane_group.hpp"
#include "kalmix/detail/fast/lane_model.hpp"
#include "kalmix/detail/forms/covariance.hpp"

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
        form_(Space<Lanes, N>()),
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
    form_.state.x.setZero(), form_.state.P.setZero();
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
  /// With its part of the likelihood.
  struct Observation : LaneObservation<N> {
    Lanes count, ratio;  ///< How often it was present, and the product of r / S.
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
      form_.state.x[j].set(l, j < n() ? solver.belief.mean[j] : 0);
      for (Index i = 0; i < N; ++i) form_.state.P(i, j).set(l, std::max(i, j) < n() ? P(i, j) : 0);
    }
    squares_.set(l, 0), unusual_.set(l, 0), logs_[l] = 0;
    for (Observation& observation : observations_)
      observation.count.set(l, 0), observation.ratio.set(l, 1);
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
        unusual_ += predict_with_margin(form_, transition_).outside(0, infinity<double>);
      }
      update(t);
      if (means) scatter(mean, t * n, form_.state.x.data(), n);
      if (covs && n == N) scatter(cov, t * N * N, form_.state.P.data(), N * N);
      for (Index j = 0; covs && n < N && j < n; ++j)
        scatter(cov, (t * n + j) * n, &form_.state.P(0, j), n);
      if (deviations) {
        Lanes roots[N];
        for (Index i = 0; i < N; ++i) roots[i] = form_.variance(i).sqrt();
        scatter(deviation, t * n, roots, n);
      }
      if ((t + 1) % tolerance::steps_per_logarithm == 0) take_logs();
    }
  }

  KALMIX_INLINE void update(Index t) {
    const Index m = p_.m;
    Observation* observations = observations_.data();
    Lanes unusual =
              unusual_ +
              form_.cancellation(information_diagonal_).outside(0, tolerance::most_cancellation),
          present = 0;
    for (Index s = 0; s < m; ++s) {
      Observation& observation = observations[s];
      Lanes value = inputs_.measurement(t, observation.component);
      const Lanes here = value.if_present(1);
      if (dense_) {
        if (s > 0) unusual += (here - present) * (here - present);
        for (Index k = 0; k < s; ++k) value -= L_.data()[s * m + k] * observations[k].value;
        observation.value = value, present = here;
      }
      const Innovation<Lanes> v =
          form_.update_scalar(observation.h, observation.noise, value.if_present(value),
                              [here](Lanes S) KALMIX_INLINE_LAMBDA { return here / S; });
      squares_ += v.nis();
      observation.count += here;
      observation.ratio = observation.ratio * (Lanes(1) - here + observation.noise * v.weight);
    }
    form_.symmetrize();
    for (Index i = 0; i < N; ++i) unusual += form_.variance(i).outside(0, infinity<double>);
    unusual_ = unusual;
  }

  KALMIX_NOINLINE void take_logs() {
    for (Observation& observation : observations_) {
      for (int l = 0; l < Lanes::count; ++l) logs_[l] -= std::log(observation.ratio[l]);
      observation.ratio = 1;
    }
  }

  void leave(LaneGroup& group, int l) {
    if (l == 0) take_logs();
    double x[N], P[N * N], total = squares_[l];
    for (Index i = 0; i < N; ++i) total += x[i] = form_.state.x[i][l];
    for (Index i = 0; i < N * N; ++i) total += P[i] = form_.state.P(i)[l];
    if (unusual_[l] != 0 || !is_finite(total)) group.fail(l);
    if (!group.live(l)) return;
    Solver<double>& solver = group[l];
    solver.belief.set(n(), N, {x, P});
    solver.likelihood.squares += squares_[l];
    solver.likelihood.logs += logs_[l];
    for (const Observation& observation : observations_) {
      solver.likelihood.logs += observation.count[l] * std::log(observation.noise[l]);
      solver.likelihood.count += static_cast<long long>(observation.count[l]);
    }
  }

  Task<double> task_;
  const Problem<double>& p_;
  GroupInputs inputs_;
  SeriesModel<double> model_;
  CovarianceForm<Space<Lanes, N>> form_;
  Transition<Lanes, N> transition_;
  std::vector<Observation> observations_;
  std::vector<Lanes> L_;
  std::vector<double> zeros_;
  Lanes information_diagonal_[N] = {}, squares_ = 0, unusual_ = 0;
  double logs_[Lanes::count] = {};
  bool dense_ = false;
};

}  // namespace kalmix::detail
