// Smoothing over steps at which D w is dormant. The state is then y + D w, and the fast smoother
// finds the moments of y. Given all the data, w is its mean plus a root times standard normals, and
// the covariance of y with each of those is P m, where m goes back as r does with no innovations.
#pragma once

#include "kalmix/detail/series/series_model.hpp"
#include "kalmix/detail/series/store.hpp"
#include "kalmix/detail/series/tape.hpp"
#include "kalmix/detail/smooth/never_observed.hpp"
#include "kalmix/detail/smooth/recursion.hpp"

namespace kalmix::detail {

/// What goes back beside r and N. Nothing is padded.
template <class Scalar>
struct DormantState {
  MatrixX<Scalar> w;      ///< [mean root]
  MatrixX<Scalar> state;  ///< D times that.
  MatrixX<Scalar> M;      ///< An m for each column of the root.
  NeverObserved<Scalar> never_observed;
  MatrixX<Scalar> infinite;  ///< Columns along which that leaves the state diffuse.

  /// For a w that no measurement depends on, whose directions the caller will mark.
  void forget(const Unobserved<Scalar>& first) {
    w.setZero(), M.resize(M.rows(), 0), state.setZero(state.rows(), 1), infinite.resize(0, 0);
    never_observed = {Span<Scalar>::whole(first.size()), first.prior.directions()};
  }
};

template <class Space>
class DormantSweep {
 public:
  using Scalar = typename Space::Scalar;
  using Real = typename Space::Real;

  KALMIX_COLD DormantSweep(const Space& space, DormantState<Scalar>& dormant)
      : space_(space),
        dormant_(dormant),
        state_(padded(dormant.state, space.rows())),
        M_(padded(dormant.M, space.rows())),
        infinite_(padded(dormant.infinite, space.rows())),
        mean_(space.vector()),
        work_(mean_),
        cov_(space.matrix()) {}

  void end() {
    dormant_.M.setZero(space_.n(), dormant_.w.rows());
    dormant_.M.leftCols(M_.cols()) = M_.topRows(space_.n());
  }

  KALMIX_NOINLINE void back_over_transition(const Transition<Scalar>& adjoint) {
    for (Index j = 0; j < M_.cols(); ++j)
      r_before_transition(space_, &M_(0, j), adjoint, work_.data());
  }

  KALMIX_NOINLINE void back_over_update(const Scalar* h, const Scalar* k) {
    for (Index j = 0; j < M_.cols(); ++j)
      r_before_update(space_, &M_(0, j), h, k, Real(0), Scalar(0));
  }

  /// Stores step t from the smoothed moments of y, whose rounding is `amplification` times that of
  /// its filtered covariance P. False if a variance has cancelled.
  KALMIX_NOINLINE bool store_step(const Outputs<Scalar>& out, Index t, const Moments<Scalar>& y,
                                  const Scalar* P, Real amplification) {
    const Index next = space_.rows() + 1;
    copy(space_, mean_.data(), y.mean), add_scaled(space_, mean_.data(), state_.data(), 1.0);
    copy(space_, cov_.data(), y.cov, space_.n());
    for (Index j = 0; j < M_.cols(); ++j) {
      // cov = cov + (P m + e / 2) e' + e (P m + e / 2)', for each column e of D times the root
      const Scalar* e = &state_(0, 1 + j);
      apply(space_, work_.data(), P, &M_(0, j));
      add_scaled(space_, work_.data(), e, 0.5),
          set_scaled(space_, work_.data(), work_.data(), -1.0);
      subtract_outer(space_, cov_.data(), work_.data(), e);
      subtract_outer(space_, cov_.data(), e, work_.data());
    }
    mirror(space_, cov_.data());
    store(
        space_, out, t,
        Moments<Scalar>{mean_.data(), cov_.data(), nullptr, 0, infinite_.data(), infinite_.cols()});
    for (Index i = 0; i < space_.n(); ++i) {
      Real own = 0;
      for (Index j = 1; j < state_.cols(); ++j) own += abs2(state_(i, j));
      const Real terms = own + amplification * real_part(P[i * next]);
      if (own != 0 && !(real_part(cov_(i, i)) * tolerance::most_smoother_cancellation > terms))
        return false;
    }
    return true;
  }

 private:
  Space space_;
  DormantState<Scalar>& dormant_;
  MatrixX<Scalar> state_, M_, infinite_;
  typename Space::Vector mean_, work_;
  typename Space::Matrix cov_;
};

}  // namespace kalmix::detail
