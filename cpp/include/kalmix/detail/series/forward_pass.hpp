// The time loop, over any form.
#pragma once

#include <optional>

#include "kalmix/detail/fast/small_model.hpp"
#include "kalmix/detail/fast/steady_state.hpp"
#include "kalmix/detail/series/details.hpp"
#include "kalmix/detail/series/series_model.hpp"
#include "kalmix/detail/step/update.hpp"

namespace kalmix::detail {

template <class Form>
class ForwardPass {
 public:
  using Scalar = typename Form::Scalar;
  using Real = RealOf<Scalar>;
  using Record = Tape<Scalar>;

  /// Enough to take the pass up again at a step.
  struct Checkpoint {
    typename Form::State state;
    Convergence<Scalar> convergence;
  };

  Form form;
  SeriesModel<Scalar> model;
  Segment segment;
  LogLikelihood<Scalar> likelihood;

  KALMIX_COLD explicit ForwardPass(const Task<Scalar>& task)
      : form(typename Form::Space(task.problem.n)),
        model(task.problem, form.space.rows(), Form::carries_root, task.job != Job::filter),
        task_(task),
        details_(task.problem.n, form.space.rows()),
        scratch_(form.space.rows(), task.problem.m),
        constant_(!task.problem.transition_varies() && !task.problem.sensor_varies() &&
                  task.problem.gate == 0) {
    scratch_.cover(0, 1);
    scratch_.source(0) = 0;
  }

  const Problem<Scalar>& problem() const { return task_.problem; }

  /// The form must be given its start separately.
  void begin(const Segment& where, const LogLikelihood<Scalar>& so_far,
             const Outputs<Scalar>& out) {
    segment = where, likelihood = so_far;
    model.select(segment.series, out.rejected.data);
    convergence_.restart();
  }

  KALMIX_COLD Checkpoint checkpoint() const { return {form.state, convergence_}; }
  KALMIX_COLD void restore(const Checkpoint& saved) {
    form.state = saved.state, convergence_ = saved.convergence;
  }

  /// Filters the steps from `t` up to `end`. The tape, which may be null, gets their gains, and
  /// their moments too unless the form carries a root.
  KALMIX_NOINLINE Outcome run(Index t, Index end, const Outputs<Scalar>& out, Tape<Scalar>* tape) {
    const bool guarded = task_.guarded, with_cov = out.cov || out.std;
    const bool detailed =
        problem().gate > 0 ||
        !out.asks_only(Written::forward, {Output::mean, Output::cov, Output::std});
    const bool freezes =
        Form::can_freeze && constant_ && out.asks_only(Written::forward, steady_state_fills);
    const bool is_small = problem().m <= tuning::few_measurements && !problem().offset_varies() &&
                          out.asks_only(Written::forward, small_model_fills);
    Gains<Scalar> gains = freezes || out.gain ? scratch_.gains(0) : Gains<Scalar>{};
    for (; t < end; ++t) {
      if (t > segment.first) {
        const Status status = predict(form, model.transition(t - 1), model, guarded);
        if (status != Status::ok) return {status, t};
      } else {
        model.start_at(t);
      }
      if (tape) tape->source(t) = t, gains = tape->gains(t);
      if (KALMIX_UNLIKELY(!segment.measures(t))) {
        if (tape) keep(*tape, t);
        continue;
      }

      if (KALMIX_UNLIKELY(!model.read(t))) return {Status::invalid_input, t};
      if (guarded && exact_update_would_cancel(form, model.sensor, model))
        return {Status::imprecise, t};
      if (detailed && !before_update(t, out) && guarded) return {Status::imprecise, t};
      UpdateResult<Scalar> updated = update(form, model.sensor, likelihood, gains, guarded);
      if (detailed) after_update(t, out, updated, gains, tape);
      if (KALMIX_UNLIKELY(updated.status != Status::ok))
        return {updated.status, t, updated.component};

      if (out.mean || with_cov) store(form.space, out, t, form.moments(with_cov));
      if (tape) keep(*tape, t);
      if constexpr (Form::can_freeze) {
        if (freezes && !run_fast_loops(t, end, is_small, gains, out, tape))
          return {Status::overflow, t};
      }
    }
    return {};
  }

 private:
  /// After a whole measurement of a constant model, lets a fast loop take the ordinary steps that
  /// follow, and moves t to the last of them. False after an overflow.
  KALMIX_INLINE bool run_fast_loops(Index& t, Index end, [[maybe_unused]] bool is_small,
                                    const Gains<Scalar>& gains, const Outputs<Scalar>& out,
                                    Tape<Scalar>* tape) {
    const auto& space = form.space;
    const Index m = model.sensor.m();
    if (model.sensor.count() < m) return convergence_.restart(), true;
    if (convergence_.converged(form.state.P.data(), space.n(), space.rows(), gains.weight, m)) {
      t = with_few<Form::Space::in_registers>(m, [&](auto M) {
        return steady_state_loop<decltype(M)::value>(*this, t, end, gains, out, tape);
      });
      return form.finish_step() && is_finite(likelihood.squares);
    }
    if constexpr (Form::Space::in_registers) {
      if (is_small && t > segment.first && !model.sensor.has_exact()) {
        t = m == 1 ? small_model_loop<1>(*this, t, end, convergence_, out, tape)
                   : small_model_loop<2>(*this, t, end, convergence_, out, tape);
      }
    }
    return true;
  }

  KALMIX_INLINE void keep(Tape<Scalar>& tape, Index t) {
    if constexpr (!Form::carries_root) tape.keep(form.space, t, form.moments(true));
  }

  /// Stores what is asked of the prediction. False if some of that has cancelled.
  KALMIX_NOINLINE bool before_update(Index t, const Outputs<Scalar>& out) {
    if (problem().gate > 0) before_ = form.state, likelihood_before_ = likelihood;
    if (!out.any_prediction()) return true;
    const auto state = form.moments(out.predicted_cov || out.innovation_cov);
    return details_.predicted(out, problem(), segment.series, t, state);
  }

  /// Stores what is asked of the update, and undoes it if the gate rejects it.
  KALMIX_NOINLINE void after_update(Index t, const Outputs<Scalar>& out,
                                    UpdateResult<Scalar>& updated, const Gains<Scalar>& gains,
                                    Tape<Scalar>* tape) {
    updated = gated(updated, problem().gate);
    const bool rejected = updated.status == Status::rejected;
    if (rejected) updated.status = Status::ok;
    if (updated.status != Status::ok) return;
    if (out.nis) {
      *out.nis[t] = model.sensor.count() > 0 ? updated.nis : std::numeric_limits<Real>::quiet_NaN();
    }
    if (out.rejected) *out.rejected[t] = rejected;
    if (rejected) {
      form.state = *before_, likelihood = likelihood_before_;
      abandon_step(form);
      model.sensor.drop();
      if (tape) tape->blank(t);
    }
    if (out.gain) details_.gain(out.gain[t], model.sensor, gains.gain);
  }

  Task<Scalar> task_;
  Details<Scalar> details_;
  Tape<Scalar> scratch_;  ///< Holds one step's gains when there is no tape.
  Convergence<Scalar> convergence_;
  const bool constant_;
  std::optional<typename Form::State> before_;
  LogLikelihood<Scalar> likelihood_before_;
};

}  // namespace kalmix::detail
