// The part of a series that runs in square-root form: while the start is diffuse, and for as long
// as a fast form would cancel. It may be the whole series.
#pragma once

#include <vector>

#include "kalmix/detail/diffuse/dormant.hpp"
#include "kalmix/detail/gradient/diffuse_start.hpp"
#include "kalmix/detail/series/checkpoints.hpp"
#include "kalmix/detail/series/forward_pass.hpp"
#include "kalmix/detail/smooth/root_smoother.hpp"

namespace kalmix::detail {

template <class Scalar>
class SquareRootPhase {
 public:
  explicit SquareRootPhase(const Task<Scalar>& task) : task_(task), pass_(task) {}

  /// The last step that `forward` took.
  Index last() const { return last_; }
  bool reached_end() const { return last_ == task_.problem.steps - 1; }
  /// Set if it has left a dormant diffuse part.
  const std::optional<Dormancy<Scalar>>& dormancy() const { return dormancy_; }

  /// Filters from `belief` at least up to step `root_until`, and on until a covariance can stand
  /// for the state, which it leaves in `belief`. If `leaves_dormant`, it may do so beside a dormant
  /// diffuse part.
  KALMIX_NOINLINE Outcome forward(const Segment& segment, Index root_until, bool leaves_dormant,
                                  Belief<Scalar>& belief, LogLikelihood<Scalar>& likelihood,
                                  const Outputs<Scalar>& out) {
    may_delay_collapse_ = true, leaves_dormant_ = leaves_dormant, dormancy_.reset();
    for (std::optional<Index> earliest = segment.first; earliest;) {
      earliest_collapse_ = *earliest;
      pass_.begin(segment, likelihood, out);
      const Attempt attempt = task_.job == Job::gradient
                                  ? Attempt{filter_for_gradient(root_until, belief, out), {}}
                                  : filter(root_until, belief, out);
      if (!attempt.outcome.ok()) return attempt.outcome;
      earliest = attempt.retry_with_collapse_from;
    }
    likelihood = pass_.likelihood;
    const bool holds_prior = !task_.problem.diffuse && pass_.form.diffuse_size() > 0;
    holds_prior ? save_collapsed(belief) : save(pass_.form, belief);
    return {};
  }

  /// `r_and_N` is what the fast phase's backward pass left, or null if there is no fast phase.
  KALMIX_NOINLINE Outcome backward(const BackwardState<Scalar>* r_and_N,
                                   const Outputs<Scalar>& out) {
    const Segment& segment = pass_.segment;
    if constexpr (!is_complex<Scalar>) {
      if (task_.job == Job::gradient)
        return gradient_->backward(segment, last_, r_and_N, pass_.model, out);
    }
    if (!smoother_) smoother_.emplace(task_.problem, task_.job);
    r_and_N ? smoother_->begin(pass_.form, *r_and_N) : smoother_->begin(segment.series, pass_.form);
    const Index earliest = std::max<Index>(segment.first, 0);
    const auto record = [this](Pass& pass, const Block& block) {
      Outcome outcome;
      for (Index t = block.first; t < block.end && outcome.ok(); ++t)
        outcome = step(pass, t, {}, &recorded(t - block.first, block.side));
      return outcome;
    };
    const auto smooth = [&](Pass&, const Block& block) -> Outcome {
      for (Index t = block.end - 1; t >= std::max(block.first, earliest); --t) {
        if (task_.interrupt.requested()) return {Status::interrupted, t};
        if (task_.job == Job::sample && smoother_->improper()) return {Status::singular, last_};
        const bool stored_by_fast_phase = r_and_N && t == last_;
        smoother_->step(t, recorded(t - block.first, block.side), out, !stored_by_fast_phase,
                        t != earliest);
        first_side_ = block.side;
        if (smoother_->overflowed()) return {Status::overflow, t};
      }
      return {};
    };
    collapsed_variances_.resize(0);  // The blocks that are filtered again note nothing.
    return checkpoints_.reverse(task_, pass_, out, last_ + 1, on_record_, record, smooth);
  }

  /// After `backward`, fills r and N for the dormant stretch that led into this phase.
  void hand_back(BackwardState<Scalar>& r_and_N) {
    smoother_->end(recorded(0, first_side_), r_and_N);
  }

 private:
  using Pass = ForwardPass<DiffuseForm<Scalar>>;

  struct Attempt {
    Outcome outcome;
    /// Set if the phase must run again, with this as the first step at which it may collapse.
    std::optional<Index> retry_with_collapse_from;
  };

  Attempt filter(Index root_until, Belief<Scalar>& belief, const Outputs<Scalar>& out) {
    const Problem<Scalar>& p = task_.problem;
    const Index first = pass_.segment.first;
    const bool goes_back = task_.job != Job::filter, delayed = earliest_collapse_ > first;
    DiffuseForm<Scalar>& form = pass_.form;
    load(form, belief);
    if (goes_back && delayed) form.augment_with_prior();
    checkpoints_.begin(first, block_length(p.steps, FilteredStep<Scalar>::bytes(p.n)));
    collapsed_variances_.setZero(p.n);
    if (goes_back) note_collapse();
    next_dormancy_test_ = first;
    for (last_ = first;; ++last_) {
      if (goes_back && checkpoints_.place(last_) == 0) {
        checkpoints_.save(pass_);
        // A block is recorded at once if the phase is likely to end in it. Each observation can
        // reveal one direction at most.
        const Index likely_end =
            std::max(root_until, last_ + form.state.diffuse.unobserved.size() / p.m);
        on_record_ = checkpoints_.block_end(last_) > std::min(likely_end, p.steps - 1);
        // One that has long been diffuse will probably stay so.
        on_record_ &=
            last_ <= std::max(root_until, 2 * p.n) || form.state.diffuse.unobserved.size() == 0;
      }
      const Outcome outcome =
          step(pass_, last_, out,
               goes_back && on_record_ ? &recorded(checkpoints_.place(last_), 0) : nullptr);
      if (!outcome.ok()) return {outcome, {}};
      // The augmented part keeps no record of rounding, so exact sensors that repeat each other
      // are safer with an early collapse.
      if (form.state.had_zero_variance && std::exchange(may_delay_collapse_, false) && delayed)
        return {{}, first};
      if (may_delay_collapse_ && last_ >= std::max<Index>(earliest_collapse_, 0) &&
          collapsed_too_soon())
        return {{}, 2 * last_ + tolerance::retry_margin};
      if (reached_end()) return {};
      if (last_ < root_until || form.state.diffuse.observed() > 0) continue;
      if (form.diffuse_size() == 0 ? !ill_conditioned() : falls_dormant(out)) return {};
    }
  }

  /// A finite prior that is still apart at the end joins the root, as whatever goes on from there
  /// expects no diffuse part. The backward pass needs the form as it was.
  KALMIX_COLD void save_collapsed(Belief<Scalar>& belief) {
    DiffuseForm<Scalar> collapsed = pass_.form;
    collapsed.linked = false, collapsed.collapse();
    save(collapsed, belief);
  }

  /// Whether w is dormant for long enough to leave the rest to a fast form. If so, sets
  /// `dormancy_`.
  bool falls_dormant(const Outputs<Scalar>& out) {
    if (!leaves_dormant_ || last_ < next_dormancy_test_) return false;
    const Problem<Scalar>& p = task_.problem;
    const Index series = pass_.segment.series;
    const Unobserved<Scalar>& w = pass_.form.state.diffuse.unobserved;
    const Scalar* F = p.F.at(series, last_ + p.predict_first);
    // The variance of a missing component's innovation would be infinite.
    const Index waking = waking_step(p, series, last_, w, static_cast<bool>(out.innovation_cov));
    Dormancy<Scalar> found{std::min(waking, p.steps - 1), {}};
    next_dormancy_test_ = waking;
    if (found.end - last_ <= tuning::least_dormant_steps) return false;
    // A test looks far ahead, so those that fail must become rare.
    next_dormancy_test_ = std::min(waking, last_ + 1 + (last_ - pass_.segment.first) / 2);
    if (ill_conditioned()) return false;
    if (!w.is_fixed_by(F, p.continuous())) {
      // Smoothed through a stretch, a moving w that wakes would cancel against its own noise.
      const bool fits = task_.job == Job::filter || waking == p.steps;
      const auto motion = fits ? motion_of(w.span, F) : std::nullopt;
      if (!motion) return false;
      found.motion = *motion;
    }
    dormancy_ = std::move(found);
    return true;
  }

  /// The gradient's sweep needs the augmented filter throughout, so it collapses only at the end.
  Outcome filter_for_gradient(Index root_until, Belief<Scalar>& belief,
                              const Outputs<Scalar>& out) {
    if constexpr (!is_complex<Scalar>) {
      DiffuseForm<Scalar>& form = pass_.form;
      const Index first = pass_.segment.first;
      if (!gradient_) gradient_.emplace(task_);
      pass_.model.start_at(first);
      gradient_->begin(form, belief, pass_.model.driving_noise(), out);
      for (last_ = first;; ++last_) {
        const Outcome outcome =
            advance(pass_, last_, out, &gradient_->before_step(first, last_, form));
        if (!outcome.ok()) return outcome;
        gradient_->keep(last_, form);
        if (reached_end()) break;
        if (last_ < root_until || form.state.diffuse.unobserved.size() > 0) continue;
        if (form.diffuse_size() > 0 ? form.can_collapse(pass_.model.driving_noise())
                                    : !ill_conditioned())
          break;
      }
      gradient_->end(form);
      if (!reached_end() && form.diffuse_size() > 0) form.collapse();
    }
    return {};
  }

  /// Takes step t, collapses if it can, and leaves the smoother's record in `kept` unless null.
  Outcome step(Pass& pass, Index t, const Outputs<Scalar>& out, FilteredStep<Scalar>* kept) {
    DiffuseForm<Scalar>& form = pass.form;
    form.linked = kept != nullptr;
    if (kept) form.begin_link();
    const Outcome outcome = advance(pass, t, out, nullptr);
    if (outcome.ok() && t >= earliest_collapse_ && form.state.diffuse.observed() > 0 &&
        form.can_collapse(pass.model.driving_noise()))
      form.collapse(), note_collapse();
    if (kept) kept->keep(form);
    return outcome;
  }

  Outcome advance(Pass& pass, Index t, const Outputs<Scalar>& out, Tape<Scalar>* tape) {
    if (t % steps_between_interrupts_ == 0 && task_.interrupt.requested())
      return {Status::interrupted, t};
    return pass.run(t, t + 1, out, tape);
  }

  FilteredStep<Scalar>& recorded(Index place, int side) {
    auto& records = records_[side];
    if (static_cast<Index>(records.size()) <= place) records.emplace_back();
    return records.data()[place];
  }

  bool ill_conditioned() {
    DiffuseForm<Scalar>& form = pass_.form;
    return task_.guarded && is_ill_conditioned(factor_, form.space.n(), form.space.rows(),
                                               form.moments(true).cov, pass_.model.driving_noise());
  }

  void note_collapse() {
    for (Index i = 0; i < collapsed_variances_.size(); ++i) {
      collapsed_variances_[i] =
          std::max(collapsed_variances_[i], pass_.form.state.conditional.variance(i));
    }
  }

  /// Whether a variance has since shrunk so far that the filtered mean, or the smoother, has lost
  /// its digits.
  bool collapsed_too_soon() {
    for (Index i = 0; i < collapsed_variances_.size(); ++i) {
      const auto lowest = collapsed_variances_[i] / tolerance::most_shrinking;
      if (lowest > pass_.form.state.conditional.variance(i) &&
          lowest > pass_.model.driving_noise()[i])
        return true;
    }
    return false;
  }

  Task<Scalar> task_;
  const Index steps_between_interrupts_ = 1 + task_.chunk() / tuning::square_root_cost;
  Pass pass_;
  Index last_ = 0, earliest_collapse_ = 0;
  Index next_dormancy_test_ = 0;
  std::optional<Dormancy<Scalar>> dormancy_;
  int first_side_ = 0;  ///< The thread that has smoothed the first block.
  bool may_delay_collapse_ = true, leaves_dormant_ = false;
  bool on_record_ = false;  ///< Whether `records_` has the block of the last step.
  /// Each state's largest variance just after a collapse, or at the start of a run that goes back.
  VectorX<RealOf<Scalar>> collapsed_variances_;
  Ldl<Scalar> factor_;
  Checkpoints<Pass> checkpoints_;
  std::vector<FilteredStep<Scalar>> records_[2];  ///< Of one block for each thread.
  std::optional<RootSmoother<Scalar>> smoother_;
  std::optional<DiffuseStartGradient<Scalar>> gradient_;
};

}  // namespace kalmix::detail
