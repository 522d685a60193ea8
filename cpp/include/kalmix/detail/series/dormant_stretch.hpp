// Steps that a fast form takes between two square-root phases, while the rest of a diffuse start is
// dormant.
#pragma once

#include <memory>

#include "kalmix/detail/series/fast_phase.hpp"
#include "kalmix/detail/series/square_root_phase.hpp"

namespace kalmix::detail {

template <class Scalar>
struct DormantStretch {
  std::unique_ptr<FastPhase<Scalar>> phase;
  std::unique_ptr<SquareRootPhase<Scalar>> before;  ///< The phase that leads into it.

  /// Filters the segment, and leaves the diffuse part of `belief` as it is.
  KALMIX_NOINLINE Outcome forward(const Segment& segment, Belief<Scalar>& belief,
                                  LogLikelihood<Scalar>& likelihood, const Outputs<Scalar>& out) {
    DiffusePart<Scalar> diffuse = std::exchange(belief.diffuse, {});
    const Outcome outcome = phase->forward(segment, belief, likelihood, out, false);
    if (outcome.ok()) mark_diffuse(segment, belief.mean.size(), diffuse.unobserved, out);
    belief.diffuse = std::move(diffuse);
    return outcome;
  }

  /// Smooths it and the phase before, from what the phase `after` it has left.
  KALMIX_NOINLINE Outcome backward(SquareRootPhase<Scalar>& after, const Outputs<Scalar>& out) {
    DormantState<Scalar> dormant;
    BackwardState<Scalar> r_and_N;
    r_and_N.dormant = &dormant;
    after.hand_back(r_and_N);
    const Outcome outcome = phase->backward(r_and_N, out);
    return outcome.ok() ? before->backward(&r_and_N, out) : outcome;
  }

 private:
  /// The same entries of each step's outputs are infinite.
  static void mark_diffuse(const Segment& segment, Index n, const Unobserved<Scalar>& w,
                           const Outputs<Scalar>& out) {
    const MatrixX<Scalar> directions = w.directions(n);
    VectorX<Scalar> marks = VectorX<Scalar>::Zero(n * n);
    mark_infinite(marks.data(), n, directions.data(), directions.data(), n, directions.cols());
    std::vector<Index> places;
    for (Index place = 0; place < n * n; ++place) {
      if (marks[place] != Scalar(0)) places.push_back(place);
    }
    for (Index t = segment.first + 1; t < segment.end; ++t) {
      for (const Index place : places) {
        if (out.cov) out.cov[t][place] = marks[place];
        if (out.predicted_cov) out.predicted_cov[t][place] = marks[place];
        if (out.std && place % (n + 1) == 0) out.std[t][place / (n + 1)] = infinity<Scalar>;
      }
    }
  }
};

}  // namespace kalmix::detail
