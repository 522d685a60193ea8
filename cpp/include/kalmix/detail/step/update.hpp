// The measurement update as a sequence of scalar ones (Koopman and Durbin 2000), over any form.
#pragma once

#include "kalmix/detail/step/exact.hpp"
#include "kalmix/detail/step/likelihood.hpp"
#include "kalmix/detail/step/sensor.hpp"

namespace kalmix::detail {

/// Updates with z = h' x + noise of variance r, which may be 0. A `follower` is told of the
/// rotations of a square-root form.
template <class Form, class Scalar, class... Follower>
KALMIX_INLINE Innovation<Scalar> observe(Form& form, const Scalar* h, RealOf<Scalar> r, Scalar z,
                                         Follower&... follower) {
  if (KALMIX_UNLIKELY(r == 0)) return observe_exact(form, h, z, follower...);
  return form.update_scalar(h, r, z, Reciprocal{}, follower...);
}

/// Updates with observation s of a sensor. The diffuse form, which needs more, overloads this.
template <class Form, class Reading, class Scalar>
KALMIX_INLINE Innovation<Scalar> update_observation(Form& form, const Reading& sensor, Index s,
                                                    LogLikelihood<Scalar>&) {
  if constexpr (Form::carries_root) {
    return observe(form, sensor.row(s), sensor.noise(s), sensor.value(s));
  } else {
    return form.update_in_turn(sensor, s);
  }
}

/// `finish_step`, out of line, for an update that has failed.
template <class Form>
KALMIX_NOINLINE bool abandon_step(Form& form) {
  return form.finish_step();
}

/// The information of a diagonal R counts its missing components too. This leaves them out.
template <class Form, class Reading>
KALMIX_NOINLINE bool present_ones_cancel(const Form& form, const Reading& sensor) {
  if constexpr (!Form::carries_root) {
    typename Form::Real total = 0;
    for (Index s = 0; s < sensor.count(); ++s) {
      for (Index i = 0; sensor.noise(s) > 0 && i < form.space.n(); ++i)
        total += abs2(sensor.row(s)[i]) / sensor.noise(s) * form.variance(i);
    }
    return sensor.count() == sensor.m() || !(total <= tolerance::most_cancellation);
  }
  return true;
}

/// Updates with the measurement that `sensor` has read. When `guarded`, a form that would lose its
/// digits returns `imprecise`. After a failure the form's state is undefined.
template <class Form, class Reading, class Scalar>
KALMIX_INLINE UpdateResult<Scalar> update(Form& form, Reading& sensor,
                                          LogLikelihood<Scalar>& likelihood,
                                          const Gains<Scalar>& gains, bool guarded) {
  UpdateResult<Scalar> result;
  const Index count = sensor.count();
  if (guarded && count > 0 && KALMIX_UNLIKELY(form.cancels(sensor.information_diagonal())) &&
      present_ones_cancel(form, sensor)) {
    return {abandon_step(form) ? Status::imprecise : Status::overflow};
  }
  const auto failed = [&](Status status, Index s) {
    abandon_step(form);
    return UpdateResult<Scalar>{status, sensor.component(s)};
  };
  for (Index s = 0; s < count; ++s) {
    const Innovation<Scalar> v = update_observation(form, sensor, s, likelihood);
    if (KALMIX_UNLIKELY(v.doubtful && guarded)) return failed(Status::imprecise, s);
    if (KALMIX_UNLIKELY(!(v.variance > 0))) {
      // Only an exact observation may have no variance, and it must then repeat what is known.
      if (is_nan(v.variance)) return failed(Status::overflow, s);
      if (sensor.noise(s) > 0) return failed(Status::imprecise, s);
      if (!sensor.agrees(s, v.value, form.moments(false).mean,
                         form.rounding().largest_mean.data())) {
        return failed(Status::contradiction, s);
      }
    } else {
      // log p(z) = -(log 2 pi + log S + v^2 / S) / 2
      likelihood.add_variance(v.variance);
      result.nis += v.nis();
      if (KALMIX_UNLIKELY(!(result.nis + v.variance < infinity<Scalar>))) {
        return failed(Status::overflow, s);
      }
    }
    if (gains.gain) form.record(gains, s, v);
  }
  likelihood.squares += result.nis;
  if (KALMIX_UNLIKELY(!form.finish_step())) result.status = Status::overflow;
  return result;
}

/// Applies a gate on the NIS; 0 is no gate. A contradiction has an infinite NIS.
template <class Scalar>
KALMIX_INLINE UpdateResult<Scalar> gated(UpdateResult<Scalar> updated, RealOf<Scalar> gate) {
  if (!(gate > 0)) return updated;
  if (updated.status == Status::contradiction) return {Status::rejected, -1, infinity<Scalar>};
  if (updated.status == Status::ok && updated.nis > gate) updated.status = Status::rejected;
  return updated;
}

}  // namespace kalmix::detail
