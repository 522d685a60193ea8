// The square-root form with an exactly diffuse start, after de Jong's augmented filter.
//
// The state is x + A u + noise. The filter runs as if the unknown start u were given, carrying the
// columns A beside the mean, and each innovation is a row of a least-squares problem in u. Once u
// is known well enough it is folded into the noise, and the plain square-root form is left.
#pragma once

#include "kalmix/forms/belief.hpp"
#include "kalmix/forms/link.hpp"
#include "kalmix/forms/square_root.hpp"

namespace kalmix::detail {

template <class Scalar_>
class DiffuseForm {
 public:
  using Scalar = Scalar_;
  using Real = RealOf<Scalar>;
  using Space = detail::Space<Scalar, Dynamic>;
  using Estimate = typename Evidence<Scalar>::Estimate;

  static constexpr bool rooted = true, can_freeze = false;

  struct State {
    SquareRootForm<Space> given;  ///< The filter, were u given.
    MatrixX<Scalar> A;
    Evidence<Scalar> evidence;
    /// The sum of |h|^2 / innovation variance over the step's measurements, were u given.
    VectorX<Real> load;
    Real strain = infinity<Scalar>;  ///< At the last step that asked to fold.
    Link<Scalar> link{};
    Index idle = 0;  ///< Measurements since the last that pinned an unknown down.
  };

  Space space;
  State state;
  bool linked = false;  ///< Whether the link follows the steps.
  /// Whether `record` tells of the filter as if u were given, and not of the state itself.
  bool record_given = false;
  /// Whether `record` will be asked for the gains of the state itself, which cost extra.
  bool wants_gain = false;

  explicit DiffuseForm(const Space& in)
      : space(in),
        state{SquareRootForm<Space>(in), {}, {}, VectorX<Real>::Zero(in.n())},
        gain(in.vector()),
        mean_(in.vector()),
        cov_(in.matrix()) {}

  Index unknowns() const { return state.A.cols(); }

  Status adopt(Belief<Scalar>& belief) {
    state.A.setZero(space.rows(), belief.A.cols());
    state.A.topRows(space.n()) = belief.A;
    state.evidence = belief.evidence;
    if (!belief.diffuse()) state.evidence.reset(0);
    state.load.setZero(), state.strain = infinity<Scalar>, state.idle = 0;
    return state.given.assign(belief.mean, belief.as(true));
  }

  void hand_over(Belief<Scalar>& belief) const {
    const Index n = space.n();
    belief.mean = state.given.state.x.head(n);
    belief.spread = state.given.state.L.topLeftCorner(n, n);
    belief.rooted = true;
    belief.A = state.A.topRows(n);
    belief.evidence = state.evidence;
  }

  Status predict(const Transition<Scalar>& move) {
    if (linked) {
      state.given.predict(move, state.link);
      state.link.reduced(move.rank);
    } else {
      state.given.predict(move);
    }
    if (unknowns() > 0) state.A = clean_product(move.F, state.A, Evidence<Scalar>::rounding);
    state.load.setZero();
    return Status::ok;
  }

  Innovation<Scalar> take(const Scalar* h, Real r, Scalar z) {
    if (wants_gain && unknowns() > 0) trace_gain(h, r);
    read_row(h);
    given_ = linked ? observe(state.given, h, r, z, state.link) : observe(state.given, h, r, z);
    given_.doubtful = false;
    if (linked) state.link.measured(given_.value, row_, given_.weight);
    if (unknowns() == 0) return given_;

    for (Index j = 0; j < unknowns(); ++j) {
      for (Index i = 0; i < space.n(); ++i) {
        const Scalar next = state.A(i, j) - state.given.gain[i] * row_[j];
        const bool noise = std::abs(next) < Evidence<Scalar>::rounding * std::abs(state.A(i, j));
        state.A(i, j) = noise ? Scalar(0) : next;
      }
    }
    const Real weight = given_.variance > 0 ? given_.weight : std::numeric_limits<Real>::max();
    for (Index i = 0; i < space.n(); ++i) {
      state.load[i] =
          std::min(state.load[i] + abs2(h[i]) * weight, std::numeric_limits<Real>::max());
    }
    reduced_ = row_;
    const auto seen = state.evidence.take(reduced_, terms_, given_.value, given_.variance);
    state.idle = seen.variance > 0 && seen.weight == 0 ? 0 : state.idle + 1;
    return seen;
  }

  /// Whether folding now loses nothing: the variances that u adds are no longer far above those
  /// of the innovations, or have stopped falling at a level that is safe. Unknowns that the data
  /// do not reach are waited for a while, and then left out.
  bool ripe(bool allow_free) {
    const Index rank = state.evidence.rank();
    const bool whole = rank == unknowns();
    if (rank == 0 || !(whole || (allow_free && state.idle > space.n()))) return false;
    if ((state.load.array() == 0).all()) return false;
    const Scalar* cov = moments(true).cov;
    Real strain = 0;
    for (Index i = 0; i < space.n(); ++i)
      strain += state.load[i] * real_part(cov[i * (space.rows() + 1)]);
    const Real before = std::exchange(state.strain, strain);
    return strain <= 30 || (strain <= most_cancellation / 10 && strain > 0.9 * before);
  }

  /// Folds what is known of u into the noise, and leaves as unknowns only the free directions.
  void fold(Score<Scalar>& score) {
    state.evidence.estimate(estimate_);
    score.logs += estimate_.log_volume;
    const Index count = estimate_.root.cols();
    state.given.state.x += state.A * estimate_.mean;
    spread_.noalias() = state.A * estimate_.root;
    if (linked) {
      state.link.mean += state.link.columns * estimate_.mean;
      state.link.factor.middleCols(space.n(), count) = state.link.columns * estimate_.root;
      state.link.columns =
          clean_product(state.link.columns, estimate_.free, Evidence<Scalar>::negligible);
      state.given.widen(spread_.data(), count, state.link);
      state.link.reduced(count);
    } else {
      state.given.widen(spread_.data(), count, NoFollower{});
    }
    state.A = clean_product(state.A, estimate_.free, Evidence<Scalar>::negligible);
    state.evidence.reset(unknowns());
    state.strain = infinity<Scalar>;
  }

  const Estimate& estimate() {
    state.evidence.estimate(estimate_);
    return estimate_;
  }

  /// The results lie in workspace, and last until the form is next used.
  Moments<Scalar> moments(bool with_cov) {
    const Moments<Scalar> given = state.given.moments(with_cov);
    if (unknowns() == 0) return given;
    state.evidence.estimate(estimate_);
    mean_ = state.given.state.x;
    for (Index j = 0; j < unknowns(); ++j)
      add_scaled(space, mean_.data(), &state.A(0, j), estimate_.mean[j]);
    if (!with_cov) return {mean_.data(), nullptr};
    spread_.noalias() = state.A * estimate_.root;
    multiply<adjoint_right | lower_only>(space, cov_.data(), spread_.data(), spread_.data(),
                                         given.cov, spread_.cols());
    mirror(space, cov_.data());
    if (estimate_.free.cols() == 0) return {mean_.data(), cov_.data()};
    free_ = clean_product(state.A, estimate_.free, Evidence<Scalar>::negligible);
    return {mean_.data(), cov_.data(), free_.data(), free_.cols()};
  }

  bool settle() const {
    return state.given.settle() &&
           (unknowns() == 0 || is_finite(state.A.sum() + state.evidence.b.sum()));
  }
  bool cancels(const Real* /*load*/) const { return false; }

  /// As if u were given, a slot has 1 + q innovations: its own, and its change with each unknown.
  void record(const Gains<Scalar>& gains, Index slot, const Innovation<Scalar>& seen) const {
    if (unknowns() == 0) return record_gain(state.given, gains, slot, seen);
    if (!record_given) return record_gain(*this, gains, slot, seen);
    copy(space, gains.gain + slot * space.rows(), state.given.gain.data());
    gains.weight[slot] = given_.weight;
    Scalar* innovations = gains.innovation + slot * (1 + unknowns());
    innovations[0] = given_.value;
    for (Index j = 0; j < unknowns(); ++j) innovations[1 + j] = -row_[j];
  }

  VectorX<Scalar> gain;  ///< Of the state itself, if `wants_gain`.

 private:
  /// h' A, and the size of the terms in each entry.
  void read_row(const Scalar* h) {
    row_.resize(unknowns()), terms_.setZero(unknowns());
    for (Index j = 0; j < unknowns(); ++j) {
      row_[j] = dot(space, h, &state.A(0, j));
      for (Index i = 0; i < space.n(); ++i) terms_[j] += std::abs(h[i] * state.A(i, j));
      const bool faint = std::abs(row_[j]) <= Evidence<Scalar>::negligible * terms_[j];
      if (faint && !state.evidence.touched(j)) row_[j] = 0;
    }
  }

  /// The gain is where a measurement of 1 moves a mean of 0.
  void trace_gain(const Scalar* h, Real r) {
    DiffuseForm probe(space);
    probe.state = state;
    probe.state.given.state.x.setZero(), probe.state.evidence.b.setZero();
    probe.take(h, r, Scalar(1));
    copy(space, gain.data(), probe.moments(false).mean);
  }

  Innovation<Scalar> given_{};
  Estimate estimate_;
  VectorX<Scalar> row_, reduced_, mean_;
  VectorX<Real> terms_;
  MatrixX<Scalar> cov_, spread_, free_;
};

template <class Scalar>
Status adopt(DiffuseForm<Scalar>& form, Belief<Scalar>& belief) {
  return form.adopt(belief);
}

template <class Scalar>
void hand_over(const DiffuseForm<Scalar>& form, Belief<Scalar>& belief) {
  form.hand_over(belief);
}

}  // namespace kalmix::detail
