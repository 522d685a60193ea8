// Deals the series of a batch to threads, and to SIMD lanes where they fit. Which kernel runs a
// series depends on the problem alone, so the results do not depend on the number of threads.
#pragma once

#include <deque>

#include "kalmix/detail/fast/own_gaps.hpp"
#include "kalmix/detail/fast/shared_gains.hpp"
#include "runtime/kernels.hpp"
#include "runtime/pages.hpp"
#include "runtime/second_thread.hpp"

namespace kalmix::runtime {

template <class Scalar>
class Batch {
 public:
  Batch(const Problem<Scalar>& problem, Job job, FormName form, const Outputs<Scalar>& out)
      : p_(problem),
        form_(form),
        out_(out),
        task_{problem, job, form == FormName::automatic, team_} {}

  void run(int workers) {
    if (p_.series == 1) return run_alone(workers);
    Solver<Scalar> leader = solver();
    if (may_use_lanes() && shared_gains_applies(task_, out_)) {
      team_.run(1, [&](int) { leader.solve(next_++, true); });
      if (leader.clean_fast_phase()) leader_ = &leader;
    }
    uses_lanes_ = leader_ || (may_use_lanes() && own_gaps_applies(task_, out_) && !prefers_axes());
    const double series = static_cast<double>(p_.series);
    const double worthwhile =
        series * std::min(nanoseconds_per_series() / tuning::work_per_thread, 1.0);
    const int threads = static_cast<int>(std::clamp(worthwhile, 1.0, static_cast<double>(workers)));
    const Index unit = uses_lanes_ ? Lanes::count : 1;
    share_ = unit * std::max<Index>(1, p_.series / (unit * tuning::shares_per_thread * threads));
    team_.run(threads, [&](int) { work(); });
  }

 private:
  Solver<Scalar> solver() { return {task_, form_, out_, make_fast_phase, make_axes_phase}; }

  /// The filter of one series is sequential. But other threads can fetch the outputs' pages, and
  /// share the blocks of a backward pass.
  void run_alone(int workers) {
    Pages pages(p_, out_, task_.job);
    team_.run(workers > 1 && pages.worthwhile() ? 2 : 1, [&](int index) {
      if (index == 1) return pages.fetch(team_);
      SecondThread second;
      if (workers > 1) task_.assistant = &second;
      solver().solve(0);
      pages.stop();
    });
  }

  double nanoseconds_per_series() const {
    const double size = static_cast<double>(p_.n + p_.m);
    const double step =
        leader_ ? tuning::square_nanoseconds * size * size
                : tuning::cubic_nanoseconds * size * size * size + tuning::step_nanoseconds;
    return static_cast<double>(p_.steps) * step + tuning::series_nanoseconds;
  }

  /// What both paths across lanes need.
  bool may_use_lanes() const {
    return !is_complex<Scalar> && Lanes::count > 1 && !p_.S && p_.gate == 0 &&
           p_.series >= Lanes::count &&
           Solver<Scalar>::fast_form(p_, task_.job, form_) == FormName::covariance;
  }

  /// Whether the first series fills the lanes better by its own axes.
  bool prefers_axes() const {
    if constexpr (!is_complex<Scalar>) {
      if (p_.n <= tuning::small_states || !axes_apply(task_, out_)) return false;
      Belief<double> start;
      start.read(p_.n, p_.x0.data, p_.P0.data, p_.is_root, nullptr, nullptr);
      return Partition().find(p_, 0, start);
    }
    return false;
  }

  /// One thread's loop over shares of the batch.
  void work() {
    std::deque<Solver<Scalar>> solvers;
    solvers.push_back(solver());
    std::unique_ptr<GroupPhase> lanes;
    if constexpr (!is_complex<Scalar>) {
      if (uses_lanes_) lanes = leader_ ? make_shared_gains(task_, *leader_) : make_own_gaps(task_);
      while (lanes && solvers.size() < Lanes::count) solvers.push_back(solver());
    }
    for (Index first; (first = next_.fetch_add(share_)) < p_.series;) {
      const Index end = std::min(first + share_, p_.series);
      for (Index series = first; series < end; series += lanes ? Lanes::count : 1) {
        if constexpr (!is_complex<Scalar>) {
          if (lanes && !run_group(*lanes, solvers, series, end)) return;
        }
        if (!lanes && solvers[0].solve(series).status == Status::interrupted) return;
      }
    }
  }

  /// Runs the series from `first` on across lanes, and by itself each that does not fit. False if
  /// interrupted.
  static bool run_group(GroupPhase& lanes, std::deque<Solver<double>>& solvers, Index first,
                        Index end) {
    LaneGroup group{};
    Solver<double>* spare = nullptr;
    const auto count = static_cast<std::size_t>(std::min<Index>(Lanes::count, end - first));
    for (std::size_t l = 0; l < count; ++l) {
      group.ok[l] =
          solvers[l].begin(first + static_cast<Index>(l)).ok() && solvers[l].has_fast_phase();
      if (group.ok[l]) spare = &solvers[l];
    }
    for (std::size_t l = 0; l < Lanes::count; ++l)
      group.solver[l] = group.ok[l] ? &solvers[l] : spare;
    if (spare && !lanes.run(group)) return false;
    for (std::size_t l = 0; l < count; ++l) {
      if (group.ok[l] && solvers[l].finish().ok()) {
        solvers[l].report({}, FormName::covariance);
      } else if (solvers[l].solve(first + static_cast<Index>(l)).status == Status::interrupted) {
        return false;
      }
    }
    return true;
  }

  const Problem<Scalar>& p_;
  FormName form_;
  const Outputs<Scalar>& out_;
  ThreadTeam team_;
  Task<Scalar> task_;
  Solver<Scalar>* leader_ = nullptr;  ///< Has run the first series, if the others share its gains.
  std::atomic<Index> next_{0};
  Index share_ = 1;
  bool uses_lanes_ = false;
};

}  // namespace kalmix::runtime
