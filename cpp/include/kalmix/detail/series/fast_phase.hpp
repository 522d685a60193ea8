// The part of a series that runs in a fast form: all of it, or what follows the square-root phase.
#pragma once

#include "kalmix/detail/forms/belief.hpp"
#include "kalmix/detail/gradient/sweep.hpp"
#include "kalmix/detail/series/block_run.hpp"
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
  /// Null if other series cannot share its gains.
  virtual Tape<Scalar>* tape() = 0;
};

template <class Form>
class FastPhaseIn final : public FastPhase<typename Form::Scalar> {
 public:
  using Scalar = typename Form::Scalar;
  using Space = typename Form::Space;

  KALMIX_COLD explicit FastPhaseIn(const Task<Scalar>& task) : run_(task) {
    for (auto& tape : run_.tapes) tape.emplace(run_.pass.form.space.rows(), task.problem.m);
  }
  KALMIX_COLD ~FastPhaseIn() override {}

  Outcome forward(const Segment& segment, Belief<Scalar>& belief, LogLikelihood<Scalar>& likelihood,
                  const Outputs<Scalar>& out, bool whole_tape) override {
    Pass& pass = run_.pass;
    if (const Status status = load(pass.form, belief); status != Status::ok) {
      return {status, segment.first};
    }
    pass.begin(segment, likelihood, out);
    if (const Outcome outcome = run_.forward(out, whole_tape); !outcome.ok()) return outcome;
    likelihood = pass.likelihood;
    save(pass.form, belief);
    return {};
  }

  Outcome backward(BackwardState<Scalar>& r_and_N, const Outputs<Scalar>& out) override {
    if constexpr (!is_complex<Scalar>) {
      if (run_.task().job == Job::gradient) return sweep_back(gradient_, r_and_N, out);
    }
    return sweep_back(smoother_, r_and_N, out);
  }

  Tape<Scalar>* tape() override { return &*run_.tapes[0]; }

 private:
  using Pass = ForwardPass<Form>;

  template <class Sweep>
  KALMIX_COLD Outcome sweep_back(std::optional<Sweep>& sweep, BackwardState<Scalar>& r_and_N,
                                 const Outputs<Scalar>& out) {
    if (!sweep) sweep.emplace(run_.pass.form.space, run_.task());
    sweep->begin(r_and_N);
    const Outcome outcome =
        run_.backward(out, [&](Pass& pass, const Block& block, Tape<Scalar>& tape) {
          return sweep->sweep(block.first, block.end, pass.segment, pass.model, tape, out);
        });
    sweep->end(r_and_N);
    return outcome;
  }

  BlockRun<Pass> run_;
  std::optional<FastSmoother<Space>> smoother_;
  std::optional<GradientSweep<Space>> gradient_;
};

}  // namespace kalmix::detail
