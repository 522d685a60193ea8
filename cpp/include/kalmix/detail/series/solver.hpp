// Runs one series from its start to its report, and chooses the forms for `auto`.
#pragma once

#include <memory>

#include "kalmix/detail/axes/partition.hpp"
#include "kalmix/detail/fast/easy_start.hpp"
#include "kalmix/detail/series/dormant_stretch.hpp"

namespace kalmix::detail {

/// Makes the fast phase of a form. Whoever instantiates the sizes provides it.
template <class Scalar>
using FastPhaseMaker = std::unique_ptr<FastPhase<Scalar>> (*)(const Task<Scalar>&, FormName);
/// The same for the phase that runs by the task's partition.
using AxesPhaseMaker = std::unique_ptr<FastPhase<double>> (*)(const Task<double>&);

template <class Scalar>
class Solver {
 public:
  // The series in hand, which a fast phase that runs across lanes reads and changes.
  Segment segment;
  Belief<Scalar> belief;
  LogLikelihood<Scalar> likelihood;
  BackwardState<Scalar> r_and_N;
  Outputs<Scalar> out;

  Solver(const Task<Scalar>& task, FormName form, const Outputs<Scalar>& outputs,
         FastPhaseMaker<Scalar> make_fast_phase, AxesPhaseMaker make_axes_phase = nullptr)
      : task_(task),
        form_(form),
        outputs_(outputs),
        make_fast_phase_(make_fast_phase),
        make_axes_phase_(make_axes_phase) {}

  /// The form that runs wherever the square-root form need not.
  static FormName fast_form(const Problem<Scalar>& p, Job job, FormName asked) {
    if (asked != FormName::automatic) return asked;
    const bool many_sensors =
        p.m >= tuning::many_sensors + tuning::sensors_per_state * p.n && job == Job::filter;
    return many_sensors ? FormName::information : FormName::covariance;
  }

  /// If a fast form would cancel at step t, the series is run again with a square-root phase that
  /// lasts well past t, and in the end for the whole series.
  KALMIX_NOINLINE Outcome solve(Index series, bool whole_tape = false) {
    const Problem<Scalar>& p = task_.problem;
    FormName form = fast_form(p, task_.job, form_);
    Index root_until = form == FormName::sqrt ? p.steps : -1;
    for (int tries = 0;;) {
      const Outcome outcome = attempt(series, form, root_until, whole_tape && tries == 0);
      const bool curable = outcome.status == Status::imprecise ||
                           outcome.status == Status::singular ||
                           outcome.status == Status::contradiction;
      if (!task_.guarded || !curable || root_until >= p.steps) {
        report(outcome, root_until >= 0 ? FormName::sqrt : form);
        return outcome;
      }
      if (form == FormName::information) {
        form = FormName::covariance;
      } else {
        root_until = ++tries > tolerance::most_retries
                         ? p.steps
                         : 2 * (outcome.step + p.n) + tolerance::retry_margin;
      }
    }
  }

  /// Loads the start and runs the square-root phase, if one is needed or must last to step
  /// `root_until`. Dormant stretches may divide that
  /// phase. `segment` is then what is left for the fast phase.
  KALMIX_NOINLINE Outcome begin(Index series, Index root_until = -1) {
    const Problem<Scalar>& p = task_.problem;
    out = outputs_.of(series);
    clear_sums();
    segment = {series, p.predict_first ? -1 : 0, p.steps, p.predict_first || p.filtered_start};
    likelihood = {}, stretch_count_ = 0;
    belief.read(p.n, p.x0.at(series, 0), p.P0.at(series, 0), p.is_root, p.diffuse.at(series, 0),
                p.rounding.at(series, 0));
    has_easy_start_ = root_until < 0 && try_easy_start();
    has_square_root_phase_ =
        !has_easy_start_ &&
        (p.diffuse || root_until >= 0 || (task_.guarded && p.is_root && needs_root(segment.first)));
    if (!has_square_root_phase_) return {};
    for (;;) {
      if (!square_root_phase_)
        square_root_phase_ = std::make_unique<SquareRootPhase<Scalar>>(task_);
      Outcome outcome = square_root_phase_->forward(segment, root_until, may_add_stretch(), belief,
                                                    likelihood, forward_outputs());
      segment = {series, square_root_phase_->last(), p.steps, true};
      if (!outcome.ok() || !square_root_phase_->dormancy()) return outcome;
      if (outcome = filter_dormant_stretch(*square_root_phase_->dormancy()); !outcome.ok())
        return outcome;
    }
  }

  bool has_fast_phase() const {
    return !has_square_root_phase_ || !square_root_phase_->reached_end();
  }

  /// Stores the end state and the likelihood, and goes back over the square-root phase from
  /// `r_and_N`.
  KALMIX_NOINLINE Outcome finish() {
    belief.write(out.end_mean.data, out.end_root.data, out.end_diffuse.data, out.end_rounding.data);
    // A forecast or a later piece starts from the last P, which no later update has tested.
    const Index last = task_.problem.steps - 1;
    if (task_.guarded && out.end_root && is_blurred(last)) return {Status::imprecise, last};
    if (out.loglik) *out.loglik.data = likelihood.value();
    if (task_.job == Job::filter) return {};
    if constexpr (!is_complex<Scalar>) {
      if (has_easy_start_) return easy_start_->backward(r_and_N, out);
    }
    if (has_square_root_phase_) return back_over_square_root_phases();
    for (Index i = 0, n = task_.problem.n; i < n; ++i) {
      if (out.dx0) out.dx0[0][i] = r_and_N.r[i];
      for (Index j = 0; out.dP0 && j < n; ++j)
        out.dP0[0][i * n + j] = (r_and_N.r[i] * r_and_N.r[j] - r_and_N.N(i, j)) / 2.0;
    }
    return {};
  }

  void report(const Outcome& outcome, FormName form) {
    std::int64_t* to = out.report.data;
    if (gradient_needed_roots()) form = FormName::sqrt;
    to[report_status] = static_cast<int>(outcome.status), to[report_form] = static_cast<int>(form);
    to[report_step] = outcome.step, to[report_component] = outcome.component;
  }

  /// The covariance form's phase, if it ran the last series at the first try.
  FastPhase<Scalar>* clean_fast_phase() const {
    const bool clean = out.report[0][report_status] == 0 &&
                       out.report[0][report_form] == static_cast<int>(FormName::covariance);
    return clean && has_fast_phase() && stretch_count_ == 0 ? fast_phases_[0].get() : nullptr;
  }

 private:
  Outputs<Scalar> forward_outputs() const {
    return task_.job == Job::filter ? out : out.without_moments();
  }

  bool try_easy_start() {
    if constexpr (!is_complex<Scalar>) {
      if (!task_.problem.diffuse || is_never_easy_ || !easy_start_applies(task_, outputs_))
        return false;
      if (!easy_start_) easy_start_ = std::make_unique<EasyStart>(task_);
      if (!easy_start_->forward(segment, belief, likelihood, out)) {
        // A fit solves one series again and again, and need not run through all of it twice.
        is_never_easy_ = task_.problem.series == 1 && easy_start_->ran_out();
        if (is_never_easy_) easy_start_.reset();
        return false;
      }
      segment.first = easy_start_->last(), segment.filtered_start = true;
    }
    return !is_complex<Scalar>;
  }

  /// Each stretch keeps its own record. One that ends with a new direction leaves fewer, so n
  /// serve.
  bool may_add_stretch() const {
    const bool moments_only = task_.job == Job::smooth && !out.lag_cov && !out.cov_sum;
    return task_.guarded && (task_.job == Job::filter || moments_only) &&
           stretch_count_ < task_.problem.n;
  }

  /// Filters it in covariance form, and makes room for another square-root phase.
  Outcome filter_dormant_stretch(const Dormancy<Scalar>& dormancy) {
    const Index end = dormancy.end;
    if (stretch_count_ == static_cast<Index>(stretches_.size()))
      stretches_.emplace_back(make_fast_phase_(task_, FormName::covariance));
    DormantStretch<Scalar>& stretch = stretches_.data()[stretch_count_++];
    stretch.before.swap(square_root_phase_);
    const Outcome outcome = stretch.forward({segment.series, segment.first, end, true},
                                            dormancy.motion, belief, likelihood, forward_outputs());
    if (!outcome.ok()) return outcome;
    belief.as(true);
    if (is_blurred(end - 1)) return {Status::imprecise, end - 1};
    segment.first = end - 1;
    return {};
  }

  Outcome back_over_square_root_phases() {
    SquareRootPhase<Scalar>* later = square_root_phase_.get();
    Outcome outcome = later->backward(has_fast_phase() ? &r_and_N : nullptr, out);
    for (Index k = stretch_count_ - 1; k >= 0 && outcome.ok(); --k) {
      outcome = stretches_.data()[k].backward(*later, out);
      later = stretches_.data()[k].before.get();
    }
    return outcome;
  }

  /// Whether the belief at step t is a P whose root, which has just been taken, has lost digits.
  bool is_blurred(Index t) {
    return !belief.is_root && belief.least_share() < tolerance::least_share && needs_root(t);
  }

  /// Whether a gradient's start, or its square-root phase, has outlasted an ordinary diffuse start.
  /// Its sweep has no root, so the caller is told.
  bool gradient_needed_roots() const {
    return task_.job == Job::gradient && (has_square_root_phase_ || has_easy_start_) &&
           segment.first > 2 * task_.problem.n + tolerance::retry_margin;
  }

  /// Whether the belief, which stands at step t, is ill-conditioned.
  KALMIX_NOINLINE bool needs_root(Index t) {
    const Problem<Scalar>& p = task_.problem;
    if (!model_)
      model_ = std::make_unique<SeriesModel<Scalar>>(p, Space<Scalar, Dynamic>(p.n).rows(), false);
    model_->select(segment.series, out.rejected.data);
    if (t > segment.first) {
      model_->transition(t - 1);
    } else {
      model_->start_at(t);
    }
    return is_ill_conditioned(factor_, p.n, p.n, belief.as(false).data(), model_->driving_noise());
  }

  Outcome attempt(Index series, FormName form, Index root_until, bool whole_tape) {
    Outcome outcome = begin(series, root_until);
    if (outcome.ok() && has_fast_phase()) {
      const bool by_axes = form == FormName::covariance && !whole_tape && run_by_axes(outcome);
      if (!by_axes) {
        auto& fast_phase = fast_phases_[static_cast<int>(form)];
        if (!fast_phase) fast_phase = make_fast_phase_(task_, form);
        outcome = run(*fast_phase, whole_tape);
      }
    }
    return outcome.ok() ? finish() : outcome;
  }

  Outcome run(FastPhase<Scalar>& phase, bool whole_tape) {
    const Outcome outcome =
        phase.forward(segment, belief, likelihood, forward_outputs(), whole_tape);
    return outcome.ok() && task_.job != Job::filter ? phase.backward(r_and_N, out) : outcome;
  }

  /// False, with all as it was, if the fast phase has no independent axes or needs more care.
  bool run_by_axes([[maybe_unused]] Outcome& outcome) {
    if constexpr (!is_complex<Scalar>) {
      if (!make_axes_phase_ || !axes_apply(task_, out) ||
          belief.rounding.variance_floor.size() > 0 ||
          !partition_.find(task_.problem, segment.series, belief))
        return false;
      task_.partition = &partition_;
      auto& phase = axes_phases_[partition_.most_states];
      if (!phase) phase = make_axes_phase_(task_);
      const LogLikelihood<Scalar> so_far = likelihood;
      start_ = belief, outcome = run(*phase, false);
      if (outcome.status != Status::imprecise) return true;
      belief = start_, likelihood = so_far;
    }
    return false;
  }

  void clear_sums() {
    if (task_.job == Job::filter) return;
    Outputs<Scalar>::for_each(out, [this](const OutputRow& row, auto& sum) {
      if (row.written != Written::summed || !sum) return;
      Index size = 1;
      for (const char* axis = sum.time_stride ? row.axes : row.entry_axes(); *axis; ++axis)
        size *= task_.problem.extent(*axis);
      std::fill_n(sum.data, size, 0);
    });
  }

  Task<Scalar> task_;
  FormName form_;
  const Outputs<Scalar>& outputs_;
  FastPhaseMaker<Scalar> make_fast_phase_;
  AxesPhaseMaker make_axes_phase_;
  bool has_square_root_phase_ = false, has_easy_start_ = false, is_never_easy_ = false;
  std::unique_ptr<EasyStart> easy_start_;
  std::unique_ptr<SeriesModel<Scalar>> model_;
  Ldl<Scalar> factor_;
  std::unique_ptr<SquareRootPhase<Scalar>> square_root_phase_;  ///< The last one.
  std::vector<DormantStretch<Scalar>> stretches_;
  Index stretch_count_ = 0;  ///< How many of those this series has.
  std::unique_ptr<FastPhase<Scalar>> fast_phases_[static_cast<int>(FormName::sqrt)];
  Partition partition_;
  Belief<Scalar> start_;
  std::unique_ptr<FastPhase<Scalar>> axes_phases_[tuning::small_states + 1];  ///< By size.
};

}  // namespace kalmix::detail
