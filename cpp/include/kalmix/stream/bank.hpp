// Many tracks of one kind of target, each with its own mean, covariance and noise.
#pragma once

#include "kalmix/forms/covariance.hpp"
#include "kalmix/series/steps.hpp"
#include "kalmix/series/store.hpp"
#include "kalmix/stream/distances.hpp"

namespace kalmix::detail {

/// Each track is a series of a Problem, with its state in x0 and P0. New states go to `mean` and
/// `cov` of the outputs, and a failure names its series as the step.
struct Bank {
  virtual ~Bank() = default;

  virtual Outcome predict(const Problem<double>& tracks, const Outputs<double>& out) = 0;
  /// Updates in place: series k of `measured` belongs to row `rows[k]` of the states in `out`.
  virtual Outcome update(const Problem<double>& measured, const std::int64_t* rows,
                         const Outputs<double>& out) = 0;
  /// The Mahalanobis distance from each track's predicted measurement to each of `count` rows.
  virtual void distances(const Problem<double>& tracks, const double* detections, Index count,
                         bool squared, double* to) = 0;
};

template <class Space>
class BankIn final : public Bank {
 public:
  explicit BankIn(Index n) : form_(Space(n)) {}

  Outcome predict(const Problem<double>& p, const Outputs<double>& out) override {
    Steps<double> steps(p, form_.space.rows(), false);
    for (Index k = 0; k < p.series; ++k) {
      if (k == 0 || p.Q.series_stride || p.u.series_stride) steps.select(k);
      load(form_, p.x0.at(k, 0), p.P0.at(k, 0));
      form_.predict(steps.transition(-1));
      if (!form_.settle()) return {Status::overflow, k};
      save(form_, out, k);
    }
    return {};
  }

  Outcome update(const Problem<double>& p, const std::int64_t* rows,
                 const Outputs<double>& out) override {
    Steps<double> steps(p, form_.space.rows(), false);
    JosephForm<Space> joseph(form_.space);
    for (Index k = 0; k < p.series; ++k) {
      steps.select(k);
      if (!steps.read(0)) return {Status::invalid_input, k};
      Updated<double> updated = absorb(form_, steps.sensor, p.gate, out, rows[k], true);
      if (updated.status == Status::imprecise)
        updated = absorb(joseph, steps.sensor, p.gate, out, rows[k], false);
      if (updated.status != Status::ok && updated.status != Status::rejected)
        return {updated.status, k, updated.component};
      *out.rejected.at(k, 0) = updated.status == Status::rejected || steps.sensor.count() == 0;
    }
    return {};
  }

  void distances(const Problem<double>& p, const double* detections, Index count, bool squared,
                 double* to) override {
    const Space& space = form_.space;
    const Index m = p.m;
    MatrixX<double> h = MatrixX<double>::Zero(space.rows(), m), Ph = h;
    h.topRows(p.n) = ConstRowMajorMap<double>(p.H.data, m, p.n).transpose();
    Distances table(detections, count, m);
    for (Index k = 0; k < p.series; ++k) {
      load(form_, p.x0.at(k, 0), p.P0.at(k, 0));
      for (Index i = 0; i < m; ++i) {
        apply(space, &Ph(0, i), form_.state.P.data(), &h(0, i));
        table.expected[i] = dot(space, &h(0, i), form_.state.x.data()) + (p.d ? p.d.data[i] : 0);
      }
      const double* R = p.R.at(k, 0);
      table.factor.compute(
          m, [&](Index i, Index j) { return R[i * m + j] + dot(space, &h(0, i), &Ph(0, j)); });
      table.write(to + k * count, squared);
    }
  }

 private:
  template <class Form>
  KALMIX_NOINLINE static void load(Form& form, const double* x, const double* P) {
    const Space& space = form.space;
    store_column<false>(space, form.state.x.data(), x);
    for (Index j = 0; j < space.n(); ++j)
      store_column<false>(space, &form.state.P(0, j), P + j * space.n());
    form.state.rounding.clear();
  }

  template <class Form>
  KALMIX_NOINLINE static void save(const Form& form, const Outputs<double>& out, Index row) {
    store_column<false>(form.space, out.mean.at(row, 0), form.state.x.data());
    store_cov(form.space, out.cov.at(row, 0), form.moments(true));
  }

  template <class Form>
  static Updated<double> absorb(Form& form, Sensor<double>& sensor, double gate,
                                const Outputs<double>& out, Index row, bool guarded) {
    Score<double> score;
    load(form, out.mean.at(row, 0), out.cov.at(row, 0));
    const Updated<double> updated = gated(detail::update(form, sensor, score, {}, guarded), gate);
    if (updated.status == Status::ok) save(form, out, row);
    return updated;
  }

  CovarianceForm<Space> form_;
};

}  // namespace kalmix::detail
