// The fast phase of a model with independent axes of at most N states, which run side by side in
// SIMD lanes. At anything out of the ordinary it returns `imprecise`, and the general phase must
// run in its place.
#pragma once

#include "kalmix/detail/axes/model.hpp"
#include "kalmix/detail/fast/lane_filter.hpp"
#include "kalmix/detail/series/fast_phase.hpp"

namespace kalmix::detail {

/// A tape with an entry for each group at each step.
struct AxesTape : Tape<Lanes> {
  Index groups;

  Index bytes_per_step() const { return groups * Tape::bytes_per_step(); }
  void cover(Index first, Index end) { Tape::cover(first * groups, end * groups); }
};

template <int N>
class AxesPass {
 public:
  using Scalar = double;
  using Record = AxesTape;
  using Checkpoint = std::vector<Lanes>;

  AxesModel<N> model;
  Segment segment;
  std::vector<Lanes> moments;  ///< Of the last step, as `AxesLayout` takes them.
  LaneLikelihood likelihood;

  KALMIX_COLD explicit AxesPass(const Task<double>& task)
      : model(task.problem), partition_(*task.partition) {}

  /// The moments must be given their start separately.
  KALMIX_COLD void begin(const Segment& where, const LogLikelihood<double>&,
                         const Outputs<double>&) {
    segment = where, likelihood = {};
    model.select(partition_, segment.series);
    moments.assign(static_cast<std::size_t>(model.layout.groups * (N + N * N)), Lanes(0));
  }

  Checkpoint checkpoint() const { return moments; }
  void restore(const Checkpoint& saved) { moments = saved; }

  KALMIX_NOINLINE Outcome run(Index t, Index end, const Outputs<double>& out, AxesTape* tape) {
    const Index groups = model.layout.groups, count = model.layout.observations;
    const bool stores = out.mean || out.cov || out.std;
    LaneFilter<N> filter;
    filter.likelihood = likelihood;
    const auto space = filter.form.space;
    Lanes *const x = filter.form.state.x.data(), *const P = filter.form.state.P.data();
    for (; t < end; ++t) {
      const bool predicts = t > segment.first, measures = segment.measures(t);
      if (predicts) model.leave(t - 1);
      if (measures) model.reach(t);
      Lanes* state = moments.data();
      for (Index g = 0; g < groups; ++g, state += N + N * N) {
        const Index entry = t * groups + g;
        if (tape) tape->source(entry) = entry;
        copy(space, x, state), copy(space, P, state + N, N);
        if (predicts) filter.predict(model.group(g).transition);
        if (measures) {
          filter.begin_update(model.group(g).information_diagonal);
          for (Index s = 0; s < count; ++s) {
            const auto& [h, noise] = model.observation(g * count + s);
            const Innovation<Lanes> v = filter.observe(h, noise, model.value(t, g * count + s));
            if (tape) filter.form.record(tape->gains(entry), s, v);
          }
          filter.finish_update();
        }
        copy(space, state, x), copy(space, state + N, P, N);
        if (tape) tape->keep(space, entry, filter.form.moments(true));
      }
      if (KALMIX_UNLIKELY(filter.unusual.any())) return {Status::imprecise, t};
      if (stores && measures) model.layout.store(moments.data(), out, t);
    }
    likelihood = filter.likelihood;
    return {};
  }

 private:
  const Partition& partition_;
};

template <int N>
class AxesPhase final : public FastPhase<double> {
 public:
  KALMIX_COLD explicit AxesPhase(const Task<double>& task) : n_(task.problem.n), run_(task) {}
  KALMIX_COLD ~AxesPhase() override {}

  KALMIX_COLD Outcome forward(const Segment& segment, Belief<double>& belief,
                              LogLikelihood<double>& likelihood, const Outputs<double>& out,
                              bool) override {
    Pass& pass = run_.pass;
    const AxesLayout& layout = pass.model.layout;
    pass.begin(segment, likelihood, out);
    layout.read(pass.moments.data(), belief.mean.data(), belief.as(false).data());
    for (std::optional<AxesTape>& tape : run_.tapes) {
      if (!tape || tape->m() != layout.observations)
        tape = AxesTape{{N, layout.observations}, layout.groups};
      tape->groups = layout.groups;
    }
    if (const Outcome outcome = run_.forward(out, false); !outcome.ok()) return outcome;
    belief.is_root = false;
    layout.write(pass.moments.data(), belief.mean.data(), belief.cov_or_root.data());
    bool finite = is_finite(belief.mean.sum() + belief.cov_or_root.sum());
    for (int l = 0; l < Lanes::count; ++l) finite &= pass.likelihood.add_to(likelihood, l);
    return finite ? Outcome{} : Outcome{Status::imprecise, segment.first};
  }

  KALMIX_COLD Outcome backward(BackwardState<double>& r_and_N,
                               const Outputs<double>& out) override {
    const AxesLayout& layout = run_.pass.model.layout;
    r_and_N_.assign(run_.pass.moments.size(), Lanes(0)), smoothed_ = r_and_N_;
    amplification_.assign(static_cast<std::size_t>(layout.groups), Amplification<Axis>(Axis()));
    const Outcome outcome = run_.backward(out, [&](Pass& pass, const Block& block, AxesTape& tape) {
      return sweep(block.first, block.end, pass, tape, out);
    });
    r_and_N.r.resize(n_), r_and_N.N.resize(n_, n_);
    layout.write(r_and_N_.data(), r_and_N.r.data(), r_and_N.N.data());
    const bool overflows = outcome.ok() && !is_finite(r_and_N.r.sum());
    return overflows ? Outcome{Status::imprecise, run_.pass.segment.first} : outcome;
  }

  Tape<double>* tape() override { return nullptr; }

 private:
  using Axis = Space<Lanes, N>;
  using Pass = AxesPass<N>;

  /// Smooths the steps from `end` - 1 down to `first`.
  KALMIX_NOINLINE Outcome sweep(Index first, Index end, Pass& pass, AxesTape& tape,
                                const Outputs<double>& out) {
    const Axis space;
    AxesModel<N>& model = pass.model;
    const Index groups = model.layout.groups, count = model.layout.observations;
    Transition<Lanes, N> back(N);
    Lanes r[N], variance[N * N], work[N * N];
    for (Index t = end - 1; t >= std::max<Index>(first, 0); --t) {
      const bool leaves = t + 1 < pass.segment.end;
      if (leaves) model.leave(t);
      model.reach(t);
      Lanes *later = r_and_N_.data(), *smoothed = smoothed_.data();
      for (Index g = 0; g < groups; ++g, later += N + N * N, smoothed += N + N * N) {
        const Index entry = t * groups + g;
        const Lanes* P = tape.cov(entry);
        copy(space, r, later), copy(space, variance, later + N, N);
        if (leaves) {
          adjoint(space, back.F.data(), model.group(g).transition.F.data());
          r_before_transition(space, r, back, work);
          N_before_transition(space, variance, back, work);
        }
        // x + P r, and P - P N P
        apply(space, smoothed, P, r, tape.mean(entry));
        smoothed_cov(space, smoothed + N, P, variance, work), mirror(space, smoothed + N);
        const Lanes margin = amplification_.data()[g].margin(space, P, variance, smoothed + N);
        if (KALMIX_UNLIKELY(!margin.all_within(0, infinity<double>))) return {Status::imprecise, t};
        const Gains<Lanes> gains = tape.gains(entry);
        for (Index s = pass.segment.measures(t) ? count - 1 : -1; s >= 0; --s) {
          const Lanes *h = model.observation(g * count + s).h, *k = gains.gain + s * N;
          r_before_update(space, r, h, k, gains.weight[s], gains.innovation[s]);
          N_before_update(space, variance, h, k, gains.weight[s], work);
        }
        copy(space, later, r), copy(space, later + N, variance, N);
      }
      model.layout.store(smoothed_.data(), out, t);
    }
    return {};
  }

  Index n_;
  BlockRun<Pass> run_;
  std::vector<Lanes> r_and_N_, smoothed_;
  std::vector<Amplification<Axis>> amplification_;
};

}  // namespace kalmix::detail
