// Several observations of a large state. Each would sweep all of P twice, for P h and to subtract
// K M'. Here one matrix product gives every P h, and another subtracts all the pairs (K, M).
#pragma once

#include "kalmix/detail/linalg/multiply.hpp"

namespace kalmix::detail {

/// The plain way, with the same interface: P is always up to date.
template <class Space>
struct ImmediateDowndates {
  using Scalar = typename Space::Scalar;
  static constexpr bool delays = false;

  explicit ImmediateDowndates(const Space& space) : K_(space.vector()), M_(space.vector()) {}

  /// Where the next update puts its K and its M, and where the last one's K is.
  KALMIX_INLINE Scalar* next_K() { return K_.data(); }
  KALMIX_INLINE Scalar* next_M() { return M_.data(); }
  KALMIX_INLINE const Scalar* last_K() const { return K_.data(); }

  /// Hears of the observations that are about to come, in order.
  template <class Reading>
  KALMIX_INLINE void expect(const Space&, const Scalar*, const Reading&, Index) {}
  /// M = P h
  KALMIX_INLINE void multiply(const Space& space, const Scalar* P, const Scalar* h) {
    apply(space, next_M(), P, h);
  }
  /// P -= K M'
  KALMIX_INLINE void subtract(const Space& space, Scalar* P) {
    subtract_outer(space, P, next_K(), next_M());
  }
  /// Brings P up to date, and makes it exactly Hermitian.
  KALMIX_INLINE void symmetrize(const Space& space, Scalar* P) { mirror(space, P); }

 private:
  typename Space::Vector K_, M_;
};

template <class Space>
class DelayedDowndates {
 public:
  using Scalar = typename Space::Scalar;
  static constexpr bool delays = true;

  explicit DelayedDowndates(const Space& space) {
    K_.setZero(space.rows(), most), M_.setZero(space.rows(), most), h_.setZero(space.rows(), most);
  }

  KALMIX_INLINE Scalar* next_K() { return &K_(0, count_); }
  KALMIX_INLINE Scalar* next_M() { return &M_(0, count_); }
  KALMIX_INLINE const Scalar* last_K() const { return &K_(0, last_); }

  /// Works out P h for observation s and the next few, by one product.
  template <class Reading>
  KALMIX_INLINE void expect(const Space& space, const Scalar* P, const Reading& sensor, Index s) {
    const Index count = std::min(sensor.count() - s, most);
    if (count_ > 0 || count < Space::block || sensor.has_exact()) return;
    for (Index j = 0; j < count; ++j) copy(space, &h_(0, j), sensor.row(s + j));
    multiply_columns(space, M_.data(), P, h_.data(), space.rows(), nullptr, space.n(), count);
    known_ = count;
  }

  KALMIX_INLINE void multiply(const Space& space, const Scalar* P, const Scalar* h) {
    Scalar* M = next_M();
    if (count_ >= known_) apply(space, M, P, h);
    if (count_ > 0) subtract_earlier(space, M, h);
  }

  KALMIX_INLINE void subtract(const Space& space, Scalar* P) {
    last_ = count_++;
    if (KALMIX_UNLIKELY(count_ == most)) symmetrize(space, P);
  }

  KALMIX_INLINE void symmetrize(const Space& space, Scalar* P) {
    if (count_ > 0) {
      detail::multiply<adjoint_right | lower_only | subtracted>(space, P, K_.data(), M_.data(), P,
                                                                count_);
    }
    count_ = known_ = 0;
    mirror(space, P);
  }

 private:
  static constexpr Index most = tuning::delayed_downdates;
  static_assert(most % Space::block == 0);

  /// M -= K (M' h) over the earlier pairs, a block of them at a time.
  KALMIX_NOINLINE void subtract_earlier(const Space space, Scalar* M, const Scalar* h) const {
    using Ops = typename Space::Ops;
    Scalar shares[most];
    for (Index j = 0; j < count_; j += Space::block) {
      typename Ops::Pack total[Space::block] = {};
      for (Index i = 0; i < space.rows(); i += Space::width) {
        KALMIX_EACH (c, Space::block) total[c] -= Ops::load(&M_(i, j + c)) * Ops::load(h + i);
      }
      KALMIX_EACH (c, Space::block) shares[j + c] = Ops::sum(total[c]);
    }
    apply_columns(space, M, K_.data(), shares, M, count_);
  }

  Eigen::Matrix<Scalar, Space::Rows, most> K_, M_, h_;
  Index count_ = 0, last_ = 0;
  Index known_ = 0;  ///< How many columns of M hold P h already.
};

}  // namespace kalmix::detail
