// A bank whose tracks run side by side in the covariance form. A track for which anything is out
// of the ordinary is left as it was, and goes to the bank that takes one at a time.
#pragma once

#include <array>

#include "kalmix/detail/fast/lane_model.hpp"
#include "kalmix/detail/linalg/lane_ldl.hpp"
#include "kalmix/detail/online/track_by_track.hpp"

namespace kalmix::detail {

/// N is a bound on the number of states.
template <int N>
class TrackLanes final : public Bank {
 public:
  explicit TrackLanes(Index n) : n_(n), form_(Space<Lanes, N>()) {}

  Outcome predict(const Problem<double>& p, const Roots& roots,
                  const Outputs<double>& out) override {
    SeriesModel<double> model(p, Space<double, N>::Rows, false);
    Transition<Lanes, N> transition(N);
    LaneLdl factor(n_);
    Lanes fresh[N];
    const bool varies = p.F.series_stride || p.Q.series_stride || p.u.series_stride;
    for (Index first = 0; first < p.series; first += Lanes::count) {
      const Group group(first, p.series, nullptr);
      for (int l = 0; l < Lanes::count && (varies || first == 0); ++l) {
        if (varies || l == 0) model.select(group.series[l]);
        set_lane(transition, l, model.transition(-1));
        for (Index i = 0; i < n_; ++i)
          fresh[i].set(l, tolerance::fresh_variance * model.driving_noise()[i]);
      }
      load(group, p.x0, p.P0);
      Lanes doubt = predict_with_margin(form_, transition).outside(0, largest), stale = 0;
      doubt += finish_step();
      for (Index i = 0; i < n_; ++i) stale += form_.variance(i).outside(0, fresh[i]);
      if (stale.any()) doubt += stale * factor.compute(form_.state.P.data(), N);
      save(group, roots, doubt, 0, out);
    }
    return left_.empty() ? Outcome{} : TrackByTrack(n_, left_).predict(p, roots, out);
  }

  Outcome update(const Problem<double>& p, const std::int64_t* rows, const Roots& roots,
                 const Outputs<double>& out) override {
    SeriesModel<double> model(p, Space<double, N>::Rows, false);
    Sensor<double>& sensor = model.sensor;
    std::vector<LaneObservation<N>> observations(static_cast<std::size_t>(p.m));
    Lanes information_diagonal[N];
    bool has_whole_sensor[Lanes::count] = {};
    for (Index first = 0; first < p.series; first += Lanes::count) {
      const Group group(first, p.series, rows);
      Lanes doubt = 0;
      for (int l = 0; l < Lanes::count; ++l) {
        const Index k = group.series[l];
        if (k == 0 || p.R.series_stride) model.select(k);
        if (!sensor.read(p.z.at(k, 0), p.d.at(k, 0))) sensor.drop();
        doubt.set(l, sensor.count() == 0 || sensor.has_exact());
        const bool whole = sensor.count() == p.m && !p.R.series_stride;
        const bool changes = !std::exchange(has_whole_sensor[l], whole) || !whole;
        for (Index s = 0; s < p.m; ++s) {
          observations.data()[s].value.set(l, s < sensor.count() ? sensor.value(s) : 0);
          if (changes) observations.data()[s].set_lane(l, sensor, s);
        }
        for (Index j = 0; changes && j < N; ++j)
          information_diagonal[j].set(l, sensor.information_diagonal()[j]);
      }
      load(group, out.mean, out.cov);
      doubt += form_.cancellation(information_diagonal).outside(0, tolerance::most_cancellation);
      Lanes nis = 0;
      for (const LaneObservation<N>& each : observations) {
        const Innovation<Lanes> v =
            form_.update_scalar(each.h, each.noise, each.value,
                                [](Lanes S) KALMIX_INLINE_LAMBDA { return Lanes(1) / S; });
        nis += v.nis(), doubt += v.variance.outside(tiny<double>, largest);
      }
      doubt += finish_step() + nis.outside(0, largest);
      const Lanes rejected = nis.outside(0, p.gate > 0 ? p.gate : largest);
      save(group, roots, doubt, rejected, out);
      for (int l = 0; l < group.count; ++l) *out.rejected.at(first + l, 0) = rejected[l] != 0;
    }
    return left_.empty() ? Outcome{} : TrackByTrack(n_, left_).update(p, rows, roots, out);
  }

  void distances(const Problem<double>& p, const Roots& roots, const double* detections,
                 Index count, bool squared, double* to) override {
    const Space<Lanes, N>& space = form_.space;
    const Index m = p.m;
    std::vector<Lanes> work(static_cast<std::size_t>(m * (N + m + 1)), Lanes(0));
    Lanes *h = work.data(), *S = h + m * N, *expected = S + m * m, Ph[N];
    for (Index i = 0; i < m; ++i) std::copy_n(p.H.data + i * n_, n_, h + i * N);
    LaneLdl factor(m);
    Distances table(detections, count, m);
    table.factor.compute(m, [](Index i, Index j) { return double(i == j); });
    for (Index first = 0; first < p.series; first += Lanes::count) {
      const Group group(first, p.series, nullptr);
      load(group, p.x0, p.P0), gather(S, group.places(p.R).data(), 0, m * m);
      // S = H P H' + R
      for (Index i = 0; i < m; ++i) {
        apply(space, Ph, form_.state.P.data(), h + i * N);
        for (Index j = 0; j <= i; ++j) S[i * m + j] += dot(space, h + j * N, Ph);
        expected[i] = dot(space, h + i * N, form_.state.x.data()) + (p.d ? p.d.data[i] : 0);
      }
      const Lanes doubt = factor.compute(S, m);
      for (int l = 0; l < group.count; ++l) {
        if (leaves(group, l, roots, doubt)) continue;
        for (Index i = 0; i < m; ++i) {
          table.expected[i] = expected[i][l], table.factor.pivot[i] = factor.pivot(i)[l];
          for (Index j = 0; j < i; ++j) table.factor.L(i, j) = factor.L(i, j)[l];
        }
        table.write(to + (first + l) * count, squared);
      }
    }
    if (!left_.empty()) TrackByTrack(n_, left_).distances(p, roots, detections, count, squared, to);
  }

 private:
  static constexpr double largest = std::numeric_limits<double>::max();

  /// The series in the lanes, and the rows of their states. A lane beyond `count` repeats the last.
  struct Group {
    int count;
    Index series[Lanes::count], row[Lanes::count];

    Group(Index first, Index end, const std::int64_t* rows)
        : count(static_cast<int>(std::min<Index>(Lanes::count, end - first))) {
      for (int l = 0; l < Lanes::count; ++l) {
        series[l] = first + std::min(l, count - 1);
        row[l] = rows ? rows[series[l]] : series[l];
      }
    }
    template <class Entry>
    std::array<const double*, Lanes::count> places(const Blocks<Entry>& blocks) const {
      std::array<const double*, Lanes::count> all;
      for (int l = 0; l < Lanes::count; ++l) all.data()[l] = blocks.at(row[l], 0);
      return all;
    }
  };

  template <class Entry>
  KALMIX_NOINLINE void load(const Group& group, const Blocks<Entry>& mean,
                            const Blocks<Entry>& cov) {
    auto& [x, P, rounding] = form_.state;
    // A lane that overflowed has spoiled the padding.
    if (n_ < N) x.setZero(), P.setZero();
    const auto covs = group.places(cov);
    gather(x.data(), group.places(mean).data(), 0, n_);
    if (n_ == N) return gather(P.data(), covs.data(), 0, N * N);
    for (Index j = 0; j < n_; ++j) gather(&P(0, j), covs.data(), j * n_, n_);
  }

  /// Not 0 in a lane whose state has overflowed, or has a negative variance.
  Lanes finish_step() {
    form_.symmetrize();
    Lanes doubt = sum(form_.space, form_.state.x.data()).outside(-largest, largest);
    for (Index i = 0; i < N; ++i) doubt += form_.variance(i).outside(0, largest);
    return doubt;
  }

  bool leaves(const Group& group, int l, const Roots& roots, const Lanes& doubt) {
    if (doubt[l] == 0 && !roots.has(group.row[l])) return false;
    return left_.push_back(group.series[l]), true;
  }

  KALMIX_NOINLINE void save(const Group& group, const Roots& roots, const Lanes& doubt,
                            const Lanes& rejected, const Outputs<double>& out) {
    double *mean[Lanes::count] = {}, *cov[Lanes::count] = {};
    for (int l = 0; l < group.count; ++l) {
      if (!leaves(group, l, roots, doubt) && rejected[l] == 0)
        mean[l] = out.mean.at(group.row[l], 0), cov[l] = out.cov.at(group.row[l], 0);
    }
    scatter(mean, 0, form_.state.x.data(), n_);
    if (n_ == N) return scatter(cov, 0, form_.state.P.data(), N * N);
    for (Index j = 0; j < n_; ++j) scatter(cov, j * n_, &form_.state.P(0, j), n_);
  }

  Index n_;
  CovarianceForm<Space<Lanes, N>> form_;
  std::vector<Index> left_;
};

}  // namespace kalmix::detail
