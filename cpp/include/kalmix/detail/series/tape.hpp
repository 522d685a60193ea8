#pragma once

#include "kalmix/detail/step/results.hpp"

namespace kalmix::detail {

/// What a forward pass leaves for a backward one, over a block of steps: the filtered moments, and
/// each scalar update's gain, weight and innovation. Steps in a steady state share one record of P
/// and the gains.
template <class Scalar>
class Tape {
 public:
  /// `columns` is the number of means that are carried side by side.
  Tape(Index rows, Index m, Index columns = 1) : rows_(rows), m_(m), columns_(columns) {}

  Index bytes_per_step() const {
    return Index{sizeof(Scalar)} * ((rows_ + m_) * (rows_ + columns_) + m_ + 1);
  }

  /// Makes room for steps `first` up to `end`, and keeps what is there.
  KALMIX_NOINLINE void cover(Index first, Index end) {
    first_ = first;
    const Index steps = end - first;
    if (steps <= source_.size()) return;
    const Index room = std::max(steps, 2 * source_.size());
    mean_.conservativeResize(room * rows_ * columns_);
    cov_.conservativeResize(room * rows_ * rows_);
    gain_.conservativeResize(room * rows_ * m_);
    weight_.conservativeResize(room * m_);
    innovation_.conservativeResize(room * m_ * columns_);
    source_.conservativeResize(room);
  }

  Index rows() const { return rows_; }
  Index m() const { return m_; }
  /// The step whose covariance and gains step t has.
  KALMIX_INLINE Index& source(Index t) { return source_[t - first_]; }
  KALMIX_INLINE Scalar* mean(Index t) { return mean_.data() + (t - first_) * rows_ * columns_; }
  KALMIX_INLINE Scalar* cov(Index t) { return cov_.data() + (source(t) - first_) * rows_ * rows_; }
  KALMIX_INLINE Gains<Scalar> gains(Index t) {
    const Index shared = (source(t) - first_) * m_;
    return {gain_.data() + shared * rows_, weight_.data() + shared,
            innovation_.data() + (t - first_) * m_ * columns_};
  }

  template <class Space>
  KALMIX_INLINE void keep(const Space& space, Index t, const Moments<Scalar>& state) {
    copy(space, mean(t), state.mean);
    copy(space, cov(t), state.cov, space.rows());
  }

  /// Records step t as if its measurement had told nothing.
  KALMIX_NOINLINE void blank(Index t) {
    const Gains<Scalar> step = gains(t);
    std::fill_n(step.gain, m_ * rows_, Scalar(0));
    std::fill_n(step.weight, m_, RealOf<Scalar>(0));
    std::fill_n(step.innovation, m_ * columns_, Scalar(0));
  }

 private:
  Index rows_, m_, columns_, first_ = 0;
  VectorX<Scalar> mean_, cov_, gain_, innovation_;
  VectorX<RealOf<Scalar>> weight_;
  VectorX<Index> source_;
};

}  // namespace kalmix::detail
