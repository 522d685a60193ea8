#pragma once

#include <optional>

#include "kalmix/detail/axes/discretized.hpp"
#include "kalmix/detail/axes/layout.hpp"
#include "kalmix/detail/series/series_model.hpp"

namespace kalmix::detail {

/// Serves the transition and the sensor of any step of one series, with an axis in each lane.
template <int N>
class AxesModel {
 public:
  struct Observation {
    Lanes h[N], noise;
  };
  struct Group {
    Transition<Lanes, N> transition{N};
    Lanes information_diagonal[N];  ///< Of H' inv(R) H.
  };

  AxesLayout layout;

  KALMIX_COLD explicit AxesModel(const Problem<double>& problem)
      : p_(problem),
        rows_(Space<double, Dynamic>(p_.n + (p_.continuous() ? p_.controls : 0)).rows()),
        transition_varies_(p_.transition_varies()),
        offset_varies_(p_.offset_varies()),
        sensor_varies_(p_.sensor_varies()) {
    if (p_.continuous()) {
      discretized_.emplace(p_.n, p_.controls, p_.F.data, p_.Q.data, p_.B.data);
    } else {
      whole_.emplace(p_, rows_, false);
    }
  }

  KALMIX_COLD void select(const Partition& partition, Index series) {
    layout.arrange(partition, N, rows_);
    groups_.resize(static_cast<std::size_t>(layout.groups));
    observations_.resize(layout.z.size());
    z_ = p_.z.of(series), d_ = p_.d.of(series), H_ = p_.H.of(series), R_ = p_.R.of(series);
    series_ = series, load_sensor(0);
    if (discretized_) return pick_entries();
    whole_->select(series), load_transition(p_.predict_first ? -1 : 0, true);
  }

  /// Makes the transitions those from step t to t + 1.
  KALMIX_INLINE void leave(Index t) {
    if (transition_varies_ || offset_varies_)
      discretized_ ? discretize(t) : load_transition(t, false);
  }
  /// Makes the observations those of step t.
  KALMIX_INLINE void reach(Index t) {
    if (sensor_varies_) load_sensor(t);
  }

  KALMIX_INLINE const Group& group(Index g) const { return groups_.data()[g]; }
  /// The observations are numbered on from one group to the next.
  KALMIX_INLINE const Observation& observation(Index s) const { return observations_.data()[s]; }
  /// z - d, which is NaN in a lane that has no such observation.
  KALMIX_INLINE Lanes value(Index t, Index s) const {
    const LanePlaces& places = layout.z.data()[s];
    return d_ ? places.read(z_[t]) - places.read(d_[t]) : places.read(z_[t]);
  }

 private:
  KALMIX_NOINLINE void load_transition(Index t, bool all) {
    const Index entry = whole_->entry(t);
    const bool matrices = all || transition_varies_, offsets = all || offset_varies_;
    const double *F = p_.F.at(series_, entry), *offset = whole_->offset(t);
    const double* W = p_.G ? whole_->transition(t).W.data() : p_.Q.at(series_, entry);
    const LanePlaces *vector = layout.vector.data(), *of_F = layout.matrix.data(),
                     *of_W = p_.G ? layout.padded.data() : of_F;
    for (Group& group : groups_) {
      Transition<Lanes, N>& to = group.transition;
      for (Index i = 0; offsets && i < N; ++i) to.offset[i] = vector++->read(offset);
      for (Index k = 0; matrices && k < N * N; ++k)
        to.F(k) = of_F++->read(F), to.W(k) = of_W++->read(W);
    }
  }

  /// For each group: F, W, and the columns of B.
  KALMIX_COLD void pick_entries() {
    entries_.clear();
    const auto add = [this](const LanePlaces* places, Index count, bool of_W, Index shift) {
      for (Index k = 0; k < count; ++k) {
        for (int l = 0; l < Lanes::count; ++l)
          entries_.push_back({of_W, places[k].present[l] != 0 ? places[k].place[l] + shift : -1});
      }
    };
    for (Index g = 0; g < layout.groups; ++g) {
      for (const bool of_W : {false, true}) add(layout.padded.data() + g * N * N, N * N, of_W, 0);
      for (Index k = 0; p_.u && k < p_.controls; ++k)
        add(layout.vector.data() + g * N, N, false, (p_.n + k) * rows_);
    }
    discretized_->pick(entries_);
  }

  KALMIX_NOINLINE void discretize(Index t) {
    const double *from = discretized_->evaluate(p_.interval(series_, t)), *u = p_.u.at(series_, t);
    const auto next = [&from] {
      return Lanes::of(Lanes::Ops::load((from += Lanes::count) - Lanes::count));
    };
    for (Group& group : groups_) {
      Transition<Lanes, N>& to = group.transition;
      for (Index k = 0; k < N * N; ++k) to.F(k) = next();
      for (Index k = 0; k < N * N; ++k) to.W(k) = next();
      for (Index k = 0; u && k < p_.controls; ++k) {
        for (Index i = 0; i < N; ++i) to.offset[i] = (k > 0 ? to.offset[i] : 0) + next() * u[k];
      }
    }
  }

  KALMIX_NOINLINE void load_sensor(Index t) {
    Index s = 0;
    for (Group& group : groups_) {
      std::fill_n(group.information_diagonal, N, Lanes(0));
      for (const Index end = s + layout.observations; s < end; ++s) {
        Observation& to = observations_.data()[s];
        const LanePlaces& noise = layout.R.data()[s];
        to.noise = noise.read(R_[t]) + (Lanes(1) - noise.present);
        const Lanes weight = Lanes(1) / to.noise;
        for (Index j = 0; j < N; ++j) {
          to.h[j] = layout.H.data()[s * N + j].read(H_[t]);
          group.information_diagonal[j] += to.h[j] * to.h[j] * weight;
        }
      }
    }
  }

  const Problem<double>& p_;
  Index rows_, series_ = 0;
  const bool transition_varies_, offset_varies_, sensor_varies_;
  Blocks<const double> z_, d_, H_, R_;
  std::optional<SeriesModel<double>> whole_;  ///< In discrete time, for B u + c and G Q G'.
  std::optional<DiscretizedEntries> discretized_;
  std::vector<DiscretizedEntries::Entry> entries_;
  std::vector<Group> groups_;
  std::vector<Observation> observations_;
};

}  // namespace kalmix::detail
