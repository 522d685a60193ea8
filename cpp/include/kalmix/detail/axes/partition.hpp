// Finds the independent axes of a model: sets of states and components of z that no matrix ties to
// any other, such as the directions in which a target moves.
#pragma once

#include <numeric>
#include <vector>

#include "kalmix/detail/forms/belief.hpp"
#include "kalmix/detail/series/outputs.hpp"

namespace kalmix::detail {

/// Whether a task could run by axes, if its model has them.
inline bool axes_apply(const Task<double>& task, const Outputs<double>& out) {
  const Problem<double>& p = task.problem;
  return (task.job == Job::filter || task.job == Job::smooth) && p.n > 1 && p.m > 1 &&
         p.steps >= tuning::least_axes_steps && !p.S && p.gate == 0 &&
         out.asks_only(Written::forward, {Output::mean, Output::cov, Output::std}) &&
         out.asks_only(Written::backward, {}) && out.asks_only(Written::summed, {});
}

/// Whether a series would spend most of its steps in a steady state, if its model has one.
inline bool is_mostly_steady(const Problem<double>& p, Index series) {
  Index allowed = p.transition_varies() || p.sensor_varies() ? 0 : p.steps / tuning::steady_run;
  for (Index t = 0; t < p.steps && allowed > 0; ++t) {
    const double* z = p.z.at(series, t);
    const bool gap = std::any_of(z, z + p.m, is_nan<double>);
    allowed -= gap;
  }
  return allowed > 0;
}

class Partition {
 public:
  /// A state or a component, as the `place`-th of its axis.
  struct Member {
    Index axis, place;
  };

  std::vector<Member> states, components;
  Index axes = 0, most_states = 0, most_components = 0;

  /// Whether a segment that starts from this belief has several axes, all small, and a diagonal R,
  /// and is quicker by them.
  KALMIX_NOINLINE bool find(const Problem<double>& p, Index series, Belief<double>& start) {
    n_ = p.n, m_ = p.m;
    parent_.resize(n_ + m_ + p.noises), size_.setZero(parent_.size()), size_.head(n_).setOnes();
    std::iota(parent_.data(), parent_.data() + parent_.size(), Index{0});
    // The first step alone rules most models out.
    const bool varies = p.sensor_varies() || p.transition_varies();
    if (!join_model(p, series, 1, 1) || !join_start(start.as(false)) ||
        (varies && !join_model(p, series, p.steps, p.transitions())))
      return false;
    number();
    return axes > tuning::most_steady_axes || (axes > 1 && !is_mostly_steady(p, series));
  }

 private:
  bool join_model(const Problem<double>& p, Index series, Index steps, Index transitions) {
    const Index noise = p.G ? n_ + m_ : 0, noises = p.G ? p.noises : n_;
    const auto ties = [this](Index first_row, Index first_column) {
      return [=](Index i, Index j) { return join(first_row + i, first_column + j); };
    };
    return all_entries(p.H.of(series), steps, m_, n_, ties(n_, 0)) &&
           all_entries(p.F.of(series), transitions, n_, n_, ties(0, 0)) &&
           all_entries(p.Q.of(series), transitions, noises, noises, ties(noise, noise)) &&
           (!p.G || all_entries(p.G.of(series), transitions, n_, noises, ties(0, noise))) &&
           all_entries(p.R.of(series), steps, m_, m_, std::equal_to<>{});
  }

  bool join_start(const MatrixX<double>& P) {
    constexpr double least = tolerance::axis_roundings * tolerance::epsilon;
    for (Index j = 0; j < n_; ++j) {
      for (Index i = 0; i < j; ++i) {
        const bool tied =
            P(i, j) != 0 && !(std::abs(P(i, j)) < least * std::sqrt(P(i, i)) * std::sqrt(P(j, j)));
        if (tied && !join(i, j)) return false;
      }
    }
    return true;
  }

  /// Whether `holds(i, j)` for each entry that is not 0 in one of the first `count` matrices.
  template <class Test>
  bool all_entries(const Blocks<const double>& matrices, Index count, Index rows, Index columns,
                   const Test& holds) {
    const double* used = sizes(matrices, matrices.time_stride ? count : 1, rows * columns);
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < columns; ++j) {
        if (used[i * columns + j] != 0 && !holds(i, j)) return false;
      }
    }
    return true;
  }

  KALMIX_NOINLINE const double* sizes(const Blocks<const double>& matrices, Index count,
                                      Index entries) {
    if (count == 1) return matrices.data;
    sizes_.setZero(entries);
    for (Index t = 0; t < count; ++t)
      sizes_ += Eigen::Map<const VectorX<double>>(matrices[t], entries).cwiseAbs();
    return sizes_.data();
  }

  Index root(Index node) {
    while (parent_[node] != node) node = parent_[node] = parent_[parent_[node]];
    return node;
  }

  /// False if that makes the axis too large.
  bool join(Index a, Index b) {
    a = root(a), b = root(b);
    if (a > b) std::swap(a, b);
    if (a != b) parent_[b] = a, size_[a] += size_[b];
    return size_[a] <= tuning::small_states;
  }

  /// The root of an axis is its first member.
  void number() {
    states.clear(), components.clear(), axes = most_states = most_components = 0;
    axis_.resize(n_ + m_);
    const auto list = [this](std::vector<Member>& members, Index first, Index count, Index& most) {
      size_.setZero();
      for (Index node = first; node < first + count; ++node) {
        const Index axis = axis_[node] = root(node) == node ? axes++ : axis_[root(node)];
        members.push_back({axis, size_[axis]++});
        most = std::max(most, size_[axis]);
      }
    };
    list(states, 0, n_, most_states), list(components, n_, m_, most_components);
  }

  Index n_ = 0, m_ = 0;
  /// Over the states, the components and the noises. `size_` counts the states under a root.
  VectorX<Index> parent_, size_, axis_;
  VectorX<double> sizes_;
};

}  // namespace kalmix::detail
