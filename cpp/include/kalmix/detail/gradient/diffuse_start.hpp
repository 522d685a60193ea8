// The gradient over the square-root phase of a series, whose start may be diffuse or wide.
#pragma once

#include <vector>

#include "kalmix/detail/forms/diffuse.hpp"
#include "kalmix/detail/gradient/prior.hpp"
#include "kalmix/detail/gradient/sweep.hpp"

namespace kalmix::detail {

template <class Scalar>
class DiffuseStartGradient {
 public:
  explicit DiffuseStartGradient(const Task<Scalar>& task)
      : p_(task.problem), space_(p_.n), tape_(0, 0), sweep_(space_, task) {}

  /// Starts the form.
  void begin(DiffuseForm<Scalar>& form, const Belief<Scalar>& start, const Scalar* driving_noise,
             const Outputs<Scalar>& out) {
    Belief<Scalar> split = prior_.split(start, driving_noise);
    load(form, split);
    form.recorded_columns = columns_ = 1 + form.diffuse_size();
    form.linked = needs_means_ = out.dF || out.dH;
    tape_ = Tape<Scalar>(space_.rows(), p_.m, columns_);
    changes_.clear();
  }

  Tape<Scalar>& before_step(Index first, Index t, DiffuseForm<Scalar>& form) {
    if (needs_means_) form.begin_link();
    tape_.cover(first, t + 1);
    return tape_;
  }

  /// Records the conditional filter's moments at step t.
  void keep(Index t, DiffuseForm<Scalar>& form) {
    if (!needs_means_) return;
    const DiffusePart<Scalar>& diffuse = form.state.diffuse;
    BackwardLink<Scalar>& link = form.state.link;
    tape_.keep(space_, t, form.state.conditional.moments(true));
    copy(space_, tape_.mean(t) + space_.rows(), diffuse.A.data(), diffuse.observed());
    changes_.push_back({link.columns.view().bottomRows(link.columns.rows() - p_.n),
                        diffuse.unobserved.span, link.lost.cols() > 0});
  }

  /// Keeps the last diffuse part, before the collapse.
  void end(DiffuseForm<Scalar>& form) { last_ = form.state.diffuse, form.linked = false; }

  /// `r_and_N` is null if no fast phase follows step `last`.
  Outcome backward(const Segment& segment, Index last, const BackwardState<Scalar>* r_and_N,
                   SeriesModel<Scalar>& model, const Outputs<Scalar>& out) {
    // The columns on the tape are [1, u]; `posterior` turns them into [mean, root] of u given all
    // data.
    const Index q = last_.observed();
    MatrixX<Scalar> posterior = MatrixX<Scalar>::Zero(columns_, columns_);
    posterior(0, 0) = 1;
    posterior.block(1, 0, q, 1) = last_.information.mean();
    posterior.block(1, 1, q, q) = last_.information.root();
    sweep_.begin(columns_);
    if (r_and_N && !back_over_collapse(last_.A, *r_and_N, posterior, sweep_.r, sweep_.N))
      return {Status::imprecise, last};
    MatrixX<Scalar> start = posterior.middleRows(1, last_.size());  // (u, w) at step t.
    bool all_observed = last_.unobserved.size() == 0;
    for (Index t = last; t >= segment.first; --t) {
      const Index count = segment.measures(t) && model.read(t) ? model.sensor.count() : 0;
      Eigen::Map<MatrixX<Scalar>> innovations(tape_.gains(t).innovation, columns_, count);
      innovations = times<Scalar>(posterior.transpose(), innovations);
      if (needs_means_) {
        const Change& change = changes_.data()[t - segment.first];
        to_posterior_means(t, change.unobserved, start, all_observed && count == 0 && t < last,
                           model, out);
        start = times<Scalar>(change.earlier, start), all_observed &= !change.loses_directions;
      }
      if (t < last || !r_and_N) {
        sweep_.sweep(t, t + 1, segment, model, tape_, out);
      } else if (segment.measures(t)) {
        sweep_.back_over_last_update(t, model, tape_, out);
      }
    }
    prior_.write(posterior.bottomRows(columns_ - 1), sweep_.r.topRows(p_.n),
                 sweep_.N.topLeftCorner(p_.n, p_.n), out.dx0.data, out.dP0.data);
    return {};
  }

 private:
  /// How a step changed the diffuse vector.
  struct Change {
    MatrixX<Scalar> earlier;  ///< The (u, w) before it from those after.
    Span<Scalar> unobserved;
    bool loses_directions;
  };

  /// Turns the tape's [x A] into the columns of x + A u + D w. If `in_leading_gap`, this step has
  /// no measurement and later ones observe all of w, and the share of D w in dF has a closed form.
  void to_posterior_means(Index t, const Span<Scalar>& unobserved, const MatrixX<Scalar>& start,
                          bool in_leading_gap, SeriesModel<Scalar>& model,
                          const Outputs<Scalar>& out) {
    const Index f = unobserved.size(), q = start.rows() - f;
    Eigen::Map<MatrixX<Scalar>> means(tape_.mean(t), space_.rows(), columns_);
    MatrixX<Scalar> combined = times<Scalar>(means.middleCols(1, q), start.topRows(q));
    combined.col(0) += means.col(0);
    if (f > 0 && !in_leading_gap)
      combined += unobserved.basis.times_values(start.bottomRows(f), space_.rows());
    means = combined;
    // If the whole state is unobserved, r and N only cancel each other, however large.
    if (in_leading_gap && f == p_.n) sweep_.r.setZero(), sweep_.N.setZero();
    if (f == 0 || !in_leading_gap || !out.dF) return;
    // dF holds the mean of r w' D'. Over a long gap r fades as w grows, and its rounding does not;
    // but the prior on w is flat, so (F D)' times the mean of r w' is -I.
    Span<Scalar> next = unobserved;
    const auto change = next.map_to(
        TrackedMatrix<Scalar>::transition_product(model.transition(t).model_F, unobserved.basis),
        nullptr, true);
    MatrixX<Scalar> cross = times<Scalar>(start.bottomRows(f), sweep_.r.topRows(p_.n).transpose());
    for (Index j = 0; j < next.size(); ++j) {
      auto column = cross.col(next.pivot(j));
      for (Index k = 0; k < f; ++k) column[k] = -change.kept(k, j).value;
      for (Index i = 0; i < p_.n; ++i) {
        if (!next.is_pivot(i)) column -= cross.col(i) * next.basis(i, j).value;
      }
    }
    Eigen::Map<MatrixX<Scalar>>(out.dF[model.entry(t)], p_.n, p_.n) +=
        unobserved.basis.times_values(cross, p_.n);
  }

  const Problem<Scalar>& p_;
  Space<Scalar, Dynamic> space_;
  Tape<Scalar> tape_;
  Index columns_ = 1;
  bool needs_means_ = false;
  std::vector<Change> changes_;
  DiffusePart<Scalar> last_;
  PriorGradient<Scalar> prior_;
  GradientSweep<Space<Scalar, Dynamic>> sweep_;
};

}  // namespace kalmix::detail
