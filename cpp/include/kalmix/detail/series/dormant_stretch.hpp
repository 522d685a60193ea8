// Steps that a fast form takes between two square-root phases, while the rest of a diffuse start is
// dormant.
#pragma once

#include <memory>

#include "kalmix/detail/series/fast_phase.hpp"
#include "kalmix/detail/series/square_root_phase.hpp"

namespace kalmix::detail {

template <class Scalar>
class DormantStretch {
 public:
  std::unique_ptr<SquareRootPhase<Scalar>> before;  ///< The phase that leads into it.

  explicit DormantStretch(std::unique_ptr<FastPhase<Scalar>> phase) : phase_(std::move(phase)) {}

  /// Filters the segment, while the diffuse part of `belief` does no more than follow `motion`.
  KALMIX_NOINLINE Outcome forward(const Segment& segment, const MatrixX<Scalar>& motion,
                                  Belief<Scalar>& belief, LogLikelihood<Scalar>& likelihood,
                                  const Outputs<Scalar>& out) {
    DiffusePart<Scalar> diffuse = std::exchange(belief.diffuse, {});
    segment_ = segment, motion_ = motion, first_w_ = diffuse.unobserved;
    const Outcome outcome = curable(phase_->forward(segment, belief, likelihood, out, false));
    if (outcome.ok()) mark_diffuse(segment.first + 1, diffuse.unobserved, out);
    belief.diffuse = std::move(diffuse);
    return outcome;
  }

  /// Smooths it and the phase before, from what the phase `after` it has left.
  KALMIX_NOINLINE Outcome backward(SquareRootPhase<Scalar>& after, const Outputs<Scalar>& out) {
    DormantState<Scalar> dormant;
    BackwardState<Scalar> r_and_N;
    r_and_N.dormant = &dormant;
    after.hand_back(r_and_N);
    // A w that moves is never observed, so it is as diffuse as the filter found it.
    if (moves()) dormant.forget(first_w_);
    const Outcome outcome = curable(phase_->backward(r_and_N, out));
    if (!outcome.ok()) return outcome;
    if (moves()) mark_diffuse(std::max<Index>(segment_.first, 0), first_w_, out);
    return before->backward(&r_and_N, out);
  }

 private:
  bool moves() const { return motion_.size() > 0; }

  /// The noise along a w that grows overflows sooner in P than in its root.
  Outcome curable(Outcome outcome) const {
    if (moves() && outcome.status == Status::overflow) outcome.status = Status::imprecise;
    return outcome;
  }

  /// Marks the infinite entries of the outputs from step `from` on, and takes w from the first step
  /// to the last.
  void mark_diffuse(Index from, Unobserved<Scalar>& w, const Outputs<Scalar>& out) const {
    const Index n = w.span.basis.rows();
    const bool marks_any = out.cov || out.predicted_cov || out.std;
    VectorX<Scalar> marks(n * n);
    std::vector<Index> places;
    for (Index t = segment_.first; t < segment_.end; ++t) {
      if (moves() && t > segment_.first) w.prior.move(motion_);
      if (t < from || !marks_any) continue;
      if (moves() || t == from) {
        const MatrixX<Scalar> directions = w.directions(n);
        marks.setZero(), places.clear();
        mark_infinite(marks.data(), n, directions.data(), directions.data(), n, directions.cols());
        for (Index place = 0; place < n * n; ++place) {
          if (marks[place] != Scalar(0)) places.push_back(place);
        }
      }
      for (Scalar* cov : {out.cov[t], t > segment_.first ? out.predicted_cov[t] : nullptr}) {
        for (auto place = places.begin(); cov && place != places.end(); ++place)
          cov[*place] = marks[*place];
      }
      for (Index i = 0; out.std && i < n; ++i) {
        if (marks[i * (n + 1)] != Scalar(0)) out.std[t][i] = infinity<Scalar>;
      }
    }
  }

  std::unique_ptr<FastPhase<Scalar>> phase_;
  Segment segment_;
  MatrixX<Scalar> motion_;
  Unobserved<Scalar> first_w_;
};

}  // namespace kalmix::detail
