// The part of a series that runs in square-root form: while the start is diffuse, and for as long
// as a fast form would cancel. It may be the whole series.
#pragma once

#include <vector>

#include "kalmix/series/head_gradient.hpp"
#include "kalmix/series/pass.hpp"
#include "kalmix/series/root_smoother.hpp"

namespace kalmix::detail {

template <class Scalar>
class Head {
 public:
  explicit Head(const Task<Scalar>& task) : task_(task), pass_(task) {}

  /// The last step that `forward` took.
  Index last() const { return last_; }
  bool reached_end() const { return last_ == task_.problem.steps - 1; }

  /// Filters from `belief` at least up to step `least`, and on until nothing is diffuse.
  KALMIX_NOINLINE Outcome forward(const Stretch& stretch, Index least, Belief<Scalar>& belief,
                                  Score<Scalar>& score, const Outputs<Scalar>& out) {
    const Problem<Scalar>& p = task_.problem;
    pass_.begin(stretch, score, out);
    if constexpr (!is_complex<Scalar>) {
      if (task_.job == Job::gradient) return forward_for_gradient(least, belief, score, out);
    }
    DiffuseForm<Scalar>& form = pass_.form;
    adopt(form, belief);
    form.wants_gain = static_cast<bool>(out.gain);
    pass_.score.logs -= form.estimate().log_volume;
    const bool returns = task_.job != Job::filter;
    block_ = block_length(p.steps, Index{sizeof(Scalar)} * (5 * p.n * p.n + 64));
    checkpoints_.clear();
    for (last_ = stretch.first;; ++last_) {
      const Index place = (last_ - stretch.first) % block_;
      if (returns && place == 0) checkpoints_.push_back(pass_.checkpoint());
      const bool maybe_last_block = last_ - place + block_ > std::min(least, p.steps - 1);
      const Outcome outcome =
          step(last_, out, returns && maybe_last_block ? &frame(place) : nullptr);
      if (!outcome.ok()) return outcome;
      if (reached_end() || (last_ >= least && form.unknowns() == 0)) break;
    }
    finish(belief, score);
    return {};
  }

  /// `pull` is what the tail's backward pass left, or null if there is no tail.
  KALMIX_NOINLINE Outcome backward(const Pull<Scalar>* pull, const Outputs<Scalar>& out) {
    const Stretch& stretch = pass_.stretch;
    if constexpr (!is_complex<Scalar>) {
      if (task_.job == Job::gradient) {
        gradient_->backward(stretch, last_, pass_.form, pull, pass_.steps, out);
        return {};
      }
    }
    if (!smoother_) smoother_.emplace(task_.problem, task_.job);
    pull ? smoother_->begin(pass_.form, *pull) : smoother_->begin(stretch.series, pass_.form);
    if (task_.job == Job::sample && smoother_->improper()) return {Status::singular, last_};
    pass_.form.wants_gain = false;
    const Index earliest = std::max<Index>(stretch.first, 0);
    for (Index end = last_ + 1; !checkpoints_.empty(); checkpoints_.pop_back()) {
      const Index first = stretch.first + static_cast<Index>(checkpoints_.size() - 1) * block_;
      if (end <= last_) pass_.restore(checkpoints_.back());
      for (Index t = first; end <= last_ && t < end; ++t) {
        if (const Outcome outcome = step(t, {}, &frame(t - first)); !outcome.ok()) return outcome;
      }
      for (Index t = end - 1; t >= std::max(first, earliest); --t) {
        if (task_.interrupt.requested()) return {Status::interrupted, t};
        smoother_->step(t, frame(t - first), out, !pull || t<last_, t> earliest);
      }
      end = first;
    }
    return {};
  }

 private:
  Frame<Scalar>& frame(Index place) {
    const auto index = static_cast<std::size_t>(place);
    if (frames_.size() <= index) frames_.resize(index + 1);
    return frames_[index];
  }

  Outcome advance(Index t, const Outputs<Scalar>& out, Tape<Scalar>* tape) {
    if (t % 16 == 0 || task_.chunk() < 64) {
      if (task_.interrupt.requested()) return {Status::interrupted, t};
    }
    return pass_.run(t, t + 1, out, tape);
  }

  Outcome step(Index t, const Outputs<Scalar>& out, Frame<Scalar>* kept) {
    DiffuseForm<Scalar>& form = pass_.form;
    form.linked = kept != nullptr;
    if (kept) form.state.link.begin(task_.problem.n, form.unknowns());
    const Outcome outcome = advance(t, out, nullptr);
    if (outcome.ok() && form.unknowns() > 0 && form.ripe(true)) form.fold(pass_.score);
    if (kept) kept->keep(form);
    return outcome;
  }

  void finish(Belief<Scalar>& belief, Score<Scalar>& score) {
    score = pass_.score;
    score.logs += pass_.form.estimate().log_volume;
    hand_over(pass_.form, belief);
  }

  /// The gradient's sweep needs u unfolded throughout, so only the tail gets it folded.
  template <class RealScalar>
  Outcome forward_for_gradient(Index least, Belief<RealScalar>& belief, Score<Scalar>& score,
                               const Outputs<Scalar>& out) {
    DiffuseForm<Scalar>& form = pass_.form;
    const Index first = pass_.stretch.first;
    if (first < task_.problem.steps - 1) cushion(belief, pass_.steps.transition(first));
    adopt(form, belief);
    form.record_given = true;
    if (!gradient_) gradient_.emplace(task_.problem);
    gradient_->begin(form.unknowns());
    for (last_ = first;; ++last_) {
      const Outcome outcome = advance(last_, out, &gradient_->tape(first, last_));
      if (!outcome.ok()) return outcome;
      gradient_->keep(last_, form);
      if (reached_end() || (last_ >= least && (form.unknowns() == 0 || form.ripe(false)))) break;
    }
    const auto unfolded = form.state;
    if (!reached_end() && form.unknowns() > 0) form.fold(pass_.score);
    finish(belief, score);
    form.state = unfolded;
    return {};
  }

  Task<Scalar> task_;
  Pass<DiffuseForm<Scalar>> pass_;
  Index last_ = 0, block_ = 0;
  std::vector<typename Pass<DiffuseForm<Scalar>>::Checkpoint> checkpoints_;
  std::vector<Frame<Scalar>> frames_;
  std::optional<RootSmoother<Scalar>> smoother_;
  std::optional<HeadGradient<Scalar>> gradient_;
};

}  // namespace kalmix::detail
