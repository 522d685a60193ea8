// The part of a series that runs in a fast form: all of it, or what follows the square-root phase.
#pragma once

#include "kalmix/detail/forms/belief.hpp"
#include "kalmix/detail/gradient/sweep.hpp"
#include "kalmix/detail/series/checkpoints.hpp"
#include "kalmix/detail/series/forward_pass.hpp"
#include "kalmix/detail/smooth/fast_smoother.hpp"

namespace kalmix::detail {

template <class Scalar>
struct FastPhase {
  virtual ~FastPhase() = default;

  /// Filters from `belief` to the end of the segment, and leaves the last state in it.
  /// `whole_tape` keeps every step on the tape, for series that share these gains.
  virtual Outcome forward(const Segment& segment, Belief<Scalar>& belief,
                          LogLikelihood<Scalar>& likelihood, const Outputs<Scalar>& out,
                          bool whole_tape) = 0;
  /// Smooths or differentiates back to the start of the segment, and leaves r and N there.
  virtual Outcome backward(BackwardState<Scalar>& r_and_N, const Outputs<Scalar>& out) = 0;
  virtual Tape<Scalar>& tape() = 0;
};

template <class Form>
class FastPhaseIn final : public FastPhase<typename Form::Scalar> {
 public:
  using Scalar = typename Form::Scalar;
  using Space = typename Form::Space;

  KALMIX_COLD explicit FastPhaseIn(const Task<Scalar>& task)
      : task_(task), pass_(task), tapes_{blank_tape(), blank_tape()} {}
  KALMIX_COLD ~FastPhaseIn() override {}

  Outcome forward(const Segment& segment, Belief<Scalar>& belief, LogLikelihood<Scalar>& likelihood,
                  const Outputs<Scalar>& out, bool whole_tape) override {
    const Index steps = segment.end;
    const bool goes_back = task_.job != Job::filter;
    if (const Status status = load(pass_.form, belief); status != Status::ok) {
      return {status, segment.first};
    }
    pass_.begin(segment, likelihood, out);
    const Index block =
        goes_back && !whole_tape ? block_length(steps, tape().bytes_per_step()) : steps + 1;
    checkpoints_.begin(segment.first, block);
    for (Index t = segment.first; t < steps; t += block) {
      const bool last_block = t + block >= steps;
      if (!last_block) checkpoints_.save(pass_);
      const Outcome outcome = filter(pass_, t, std::min(t + block, steps), out,
                                     last_block && (goes_back || whole_tape) ? &tape() : nullptr);
      if (!outcome.ok()) return outcome;
    }
    likelihood = pass_.likelihood;
    save(pass_.form, belief);
    return {};
  }

  Outcome backward(BackwardState<Scalar>& r_and_N, const Outputs<Scalar>& out) override {
    if constexpr (!is_complex<Scalar>) {
      if (task_.job == Job::gradient) return sweep_back(gradient_, r_and_N, out);
    }
    return sweep_back(smoother_, r_and_N, out);
  }

  Tape<Scalar>& tape() override { return tapes_[0]; }

 private:
  using Pass = ForwardPass<Form>;

  Tape<Scalar> blank_tape() const { return {pass_.form.space.rows(), task_.problem.m}; }

  Outcome filter(Pass& pass, Index first, Index end, const Outputs<Scalar>& out,
                 Tape<Scalar>* tape) {
    if (tape) tape->cover(first, end);
    for (Index t = first, chunk = task_.chunk(); t < end; t += chunk) {
      if (task_.interrupt.requested()) return {Status::interrupted, t};
      const Outcome outcome = pass.run(t, std::min(t + chunk, end), out, tape);
      if (!outcome.ok()) return outcome;
    }
    return {};
  }

  template <class Sweep>
  KALMIX_COLD Outcome sweep_back(std::optional<Sweep>& sweep, BackwardState<Scalar>& r_and_N,
                                 const Outputs<Scalar>& out) {
    if (!sweep) sweep.emplace(pass_.form.space, task_);
    sweep->begin(r_and_N);
    const auto record = [this](Pass& pass, const Block& block) {
      return filter(pass, block.first, block.end, {}, &tapes_[block.side]);
    };
    const auto go_back = [&](Pass& pass, const Block& block) {
      return sweep->sweep(block.first, block.end, pass.segment, pass.model, tapes_[block.side],
                          out);
    };
    const Outcome outcome =
        checkpoints_.reverse(task_, pass_, out, pass_.segment.end, true, record, go_back);
    sweep->end(r_and_N);
    return outcome;
  }

  Task<Scalar> task_;
  Pass pass_;
  Tape<Scalar> tapes_[2];  ///< One for each thread.
  Checkpoints<Pass> checkpoints_;
  std::optional<FastSmoother<Space>> smoother_;
  std::optional<GradientSweep<Space>> gradient_;
};

}  // namespace kalmix::detail
