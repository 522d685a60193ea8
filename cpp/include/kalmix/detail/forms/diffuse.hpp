// The square-root form with an exactly diffuse start: the augmented filter of de Jong (1991), and
// of Durbin and Koopman, section 5.7.
//
// The state is x + A u + D w + noise, where (u, w) is their diffuse vector, split into the part u
// that some measurement has depended on and the part w that none has. The conditional filter runs
// as if u were given. It carries the columns A beside the mean, and each of its innovations is a
// row of a least-squares problem in u. Once u is known well enough the filter collapses: u becomes
// part of the noise. When w is gone too, the plain square-root form is left.
#pragma once

#include "kalmix/detail/diffuse/collapse.hpp"
#include "kalmix/detail/forms/belief.hpp"
#include "kalmix/detail/forms/square_root.hpp"
#include "kalmix/detail/smooth/link.hpp"

namespace kalmix::detail {

template <class Scalar_>
class DiffuseForm {
 public:
  using Scalar = Scalar_;
  using Real = RealOf<Scalar>;
  using Space = detail::Space<Scalar, Dynamic>;

  static constexpr bool carries_root = true, can_freeze = false, allows_exact = true;

  struct State {
    SquareRootForm<Space> conditional;  ///< The filter, given u.
    DiffusePart<Scalar> diffuse;
    CollapseTest<Scalar> collapse;
    BackwardLink<Scalar> link{};
    bool had_zero_variance =
        false;  ///< Whether the conditional filter has skipped an exact observation.
    Index since_new_direction = 0;  ///< Observations since u last grew.
  };

  Space space;
  State state;
  VectorX<Scalar> gain;  ///< Of the whole state, at the last scalar update.
  bool linked = false;   ///< Whether `state.link` is kept up, for a smoother.
  /// If not 0, `record` gives the conditional filter's gain, and this many innovations for each
  /// observation: its own, and its derivative in each entry of u.
  Index recorded_columns = 0;

  explicit DiffuseForm(const Space& in)
      : space(in),
        state{SquareRootForm<Space>(in), {}, {VectorX<Real>::Zero(in.n())}},
        gain(in.vector()),
        mean_(in.vector()),
        cov_(in.matrix()) {}

  Index diffuse_size() const { return state.diffuse.size(); }

  Status load(Belief<Scalar>& belief) {
    state.diffuse = belief.diffuse;
    MatrixX<Scalar>& A = state.diffuse.A;
    A.setZero(space.rows(), A.cols());
    for (Index j = 0; j < A.cols(); ++j) std::copy_n(&belief.diffuse.A(0, j), space.n(), &A(0, j));
    state.collapse.restart(space.n());
    state.since_new_direction = 0, state.had_zero_variance = false;
    return detail::load(state.conditional, belief);
  }

  void save(Belief<Scalar>& belief) const {
    const Index n = space.n();
    belief.mean = state.conditional.state.x.head(n);
    belief.cov_or_root = state.conditional.state.L.topLeftCorner(n, n);
    belief.is_root = true;
    belief.diffuse = state.diffuse;
    belief.save_rounding(state.conditional);
  }

  /// Moves as much of the finite prior into u as there is room for, where it keeps its digits
  /// however wide it is.
  void augment_with_prior() {
    for (Index j = 0; j < space.n() && diffuse_size() < space.n(); ++j) {
      auto column = state.conditional.state.L.col(j);
      if (column.isZero(0)) continue;
      state.diffuse.augment(column.data(), space.rows());
      column.setZero();
    }
  }

  /// Starts the link to the step before; call before each step while `linked`.
  void begin_link() {
    state.link.begin(space.n(), diffuse_size(), state.diffuse.unobserved.size());
  }

  Status predict(const Transition<Scalar>& transition) {
    auto to_link = follower();
    state.conditional.predict(transition, to_link);
    if (linked) state.link.after_reduction(transition.rank);
    if (state.diffuse.observed() > 0) predict_columns(transition.F);
    // Corrections as large as the basis have taken it out of echelon form.
    const Unobserved<Scalar>& w = state.diffuse.unobserved;
    if (!w.is_fixed_by(transition.model_F) ||
        (state.diffuse.observed() > 0 && w.span.is_doubtful())) {
      BasisChange<Scalar> change = state.diffuse.unobserved.predict(transition.model_F, linked);
      if (linked) state.link.after_transition(change);
    }
    state.collapse.information_diagonal.setZero();
    return Status::ok;
  }

  /// Updates with z = h' x + noise of variance r. `original` is the row of H before decorrelation,
  /// which gives the same h' D with less rounding.
  Innovation<Scalar> update_scalar(const Scalar* h, const Scalar* original, Real r, Scalar z,
                                   LogLikelihood<Scalar>& likelihood) {
    DiffusePart<Scalar>& diffuse = state.diffuse;
    // h' A, and for an exact observation the size of its terms
    hA_.resize(diffuse.observed()), terms_.setZero(diffuse.observed());
    for (Index j = 0; j < diffuse.observed(); ++j) {
      hA_[j] = dot(space, h, &diffuse.A(0, j));
      for (Index i = 0; r == 0 && i < space.n(); ++i) terms_[j] += std::abs(h[i] * diffuse.A(i, j));
    }
    // h' D, which if it is not zero reveals a new direction
    TrackedMatrix<Scalar> hD;
    if (diffuse.unobserved.is_read_by(original)) {
      for (Index i = 0; i < space.n(); ++i) mean_[i] = conjugate(original[i]);
      hD = diffuse.unobserved.measured_by(mean_.data(), 1);
      const Index pivot = choose_pivot(
          hD.cols(), [&](Index j) -> auto& { return hD(0, j); }, [](Index) { return 1.0; });
      if (pivot >= 0 && !barely_observed(std::abs(hD(0, pivot).value), h, r))
        return observe_direction(h, r, z, hD, pivot, likelihood);
    }
    // Given u: x = x + K v, A = A - K h' A
    update_conditional(h, r, z, hD);
    state.had_zero_variance |= conditional_innovation_.variance == 0;
    if (diffuse_size() == 0) return conditional_innovation_;

    // The conditional innovation is h' A u + noise: a row of the least-squares problem
    gain_of_u_ = hA_;
    const auto v = diffuse.information.update(gain_of_u_, terms_, conditional_innovation_.value,
                                              conditional_innovation_.variance);
    // The state's gain is K + A (the gain of u)
    diffuse.information.solve(gain_of_u_.data());
    gain = state.conditional.gain;
    for (Index j = 0; j < diffuse.observed(); ++j)
      add_scaled(space, gain.data(), &diffuse.A(0, j), gain_of_u_[j]);
    if (hD.cols() > 0) diffuse.unobserved.correct(gain.data(), hD);
    if (linked) state.link.after_correction(gain_of_u_, hD);
    ++state.since_new_direction;
    return v;
  }

  /// Whether collapsing now loses no digits. While w is left, this waits n observations for a new
  /// direction before it goes on without.
  bool can_collapse(const Real* driving_noise) {
    const bool waits =
        state.diffuse.unobserved.size() > 0 && state.since_new_direction <= space.n();
    if (state.diffuse.observed() == 0 || waits || !state.collapse.has_measured()) return false;
    const Scalar* cov = finite_moments(true).cov;
    for (Index i = 0; i < space.n(); ++i) {
      const Real most = tolerance::most_collapsed_variance * driving_noise[i];
      if (most > 0 && columns_.row(i).squaredNorm() > most) return false;
    }
    return state.collapse.passes(cov, space.rows(), driving_noise, factor_);
  }

  /// x = x + A E(u) and P = P + A cov(u) A', after which u is empty.
  void collapse() {
    DiffusePart<Scalar>& diffuse = state.diffuse;
    const Index q = diffuse.observed();
    copy(space, state.conditional.state.x.data(), finite_moments(false).mean);
    const MatrixX<Scalar> root = diffuse.information.root();
    columns_.noalias() = diffuse.A * root;
    auto to_link = follower();
    if (linked) state.link.before_collapse(diffuse.information.mean(), root);
    state.conditional.add_to_cov(columns_.data(), q, to_link);
    if (linked) state.link.after_reduction(q);
    diffuse.A.resize(space.rows(), 0), diffuse.information.clear();
    state.collapse.variance_ratio = infinity<Scalar>;
  }

  /// The results lie in workspace, and last until the form is next used.
  Moments<Scalar> moments(bool with_cov) {
    Moments<Scalar> all = finite_moments(with_cov);
    if (!with_cov || state.diffuse.unobserved.size() == 0) return all;
    infinite_ = state.diffuse.unobserved.directions(space.rows());
    all.infinite = infinite_.data(), all.infinite_count = infinite_.cols(),
    all.unobserved = &state.diffuse.unobserved;
    return all;
  }

  bool finish_step() const {
    const DiffusePart<Scalar>& diffuse = state.diffuse;
    return state.conditional.finish_step() &&
           (diffuse_size() == 0 ||
            is_finite(diffuse.A.sum() + diffuse.information.b.sum() + diffuse.information.d.sum() +
                      diffuse.unobserved.prior.root.sum()));
  }
  auto& rounding() { return state.conditional.rounding(); }
  bool cancels(const Real* /*information_diagonal*/) const { return false; }

  void record(const Gains<Scalar>& gains, Index s, const Innovation<Scalar>& v) const {
    if (recorded_columns == 0)
      return gains.record(space, s, (diffuse_size() == 0 ? state.conditional.gain : gain).data(),
                          v);
    copy(space, gains.gain + s * space.rows(), state.conditional.gain.data());
    gains.weight[s] = conditional_innovation_.weight;
    Scalar* innovations = gains.innovation + s * recorded_columns;
    innovations[0] = conditional_innovation_.value;
    for (Index j = 0; j + 1 < recorded_columns; ++j)
      innovations[1 + j] = j < hA_.size() ? -hA_[j] : Scalar(0);
  }

 private:
  typename BackwardLink<Scalar>::Follower follower() { return {linked ? &state.link : nullptr}; }

  bool barely_observed(Real lead, const Scalar* h, Real r) {
    return lead < tolerance::least_observable &&
           lead < tolerance::least_observable * std::sqrt(state.conditional.variance_of(h) + r);
  }

  /// The observation depends on a direction of w. That becomes an entry of u, which explains the
  /// whole innovation.
  KALMIX_NOINLINE Innovation<Scalar> observe_direction(const Scalar* h, Real r, Scalar z,
                                                       const TrackedMatrix<Scalar>& hD, Index pivot,
                                                       LogLikelihood<Scalar>& likelihood) {
    DiffusePart<Scalar>& diffuse = state.diffuse;
    const Scalar lead = hD(0, pivot).value;
    const auto direction = diffuse.unobserved.observe_direction(hD, pivot, space.rows());
    if (linked) state.link.after_new_direction(direction.along, direction.across);
    diffuse.add_column(direction.column.data(), space.rows());
    hA_.conservativeResize(diffuse.observed());
    hA_[diffuse.observed() - 1] = lead;
    update_conditional(h, r, z, {});
    gain_of_u_ = hA_ / lead;
    diffuse.information.extend(gain_of_u_.data(), conditional_innovation_.value / lead,
                               conditional_innovation_.variance / std::abs(lead) / std::abs(lead));
    gain = direction.column / lead;
    likelihood.logs += direction.log_variance;
    state.since_new_direction = 0;
    return {Scalar(0), 1, 0};
  }

  /// The conditional filter's update, whose innovation is z - h' x - h' A u - h' D w.
  void update_conditional(const Scalar* h, Real r, Scalar z, const TrackedMatrix<Scalar>& hD) {
    auto to_link = follower();
    conditional_innovation_ = observe(state.conditional, h, r, z, to_link);
    if (linked)
      state.link.after_update(conditional_innovation_.value, hA_, hD,
                              conditional_innovation_.weight);
    if (diffuse_size() == 0) return;
    MatrixX<Scalar>& A = state.diffuse.A;
    for (Index j = 0; j < A.cols(); ++j) {
      for (Index i = 0; i < space.n(); ++i) {
        const Scalar next = A(i, j) - state.conditional.gain[i] * hA_[j];
        A(i, j) =
            std::abs(next) < tolerance::column_rounding * std::abs(A(i, j)) ? Scalar(0) : next;
      }
      if (conditional_innovation_.variance > tolerance::strong_update * r)
        state.conditional.refine(&A(0, j), h, r * conditional_innovation_.weight * hA_[j]);
    }
    state.collapse.add(h, conditional_innovation_.variance > 0 ? conditional_innovation_.weight
                                                               : std::numeric_limits<Real>::max());
  }

  /// A = F A, in which an entry that cancels to rounding is exactly zero.
  void predict_columns(const MatrixX<Scalar>& F) {
    MatrixX<Scalar>& A = state.diffuse.A;
    columns_.setZero(A.rows(), A.cols()), terms_.resize(A.cols());
    for (Index i = 0; i < space.n(); ++i) {
      terms_.setZero();
      for (Index l = 0; l < space.n(); ++l) {
        const Scalar entry = F(i, l);
        if (entry == Scalar(0)) continue;
        for (Index j = 0; j < A.cols(); ++j) {
          columns_(i, j) += entry * A(l, j);
          terms_[j] += std::abs(entry * A(l, j));
        }
      }
      for (Index j = 0; j < A.cols(); ++j) {
        if (std::abs(columns_(i, j)) < tolerance::column_rounding * terms_[j]) columns_(i, j) = 0;
      }
    }
    A.swap(columns_);
  }

  /// The moments for w = 0.
  Moments<Scalar> finite_moments(bool with_cov) {
    const DiffusePart<Scalar>& diffuse = state.diffuse;
    const Index n = space.n(), q = diffuse.observed();
    if (q == 0) return state.conditional.moments(with_cov);
    const VectorX<Scalar> u = diffuse.information.mean();
    mean_ = state.conditional.state.x;
    for (Index j = 0; j < q; ++j) add_scaled(space, mean_.data(), &diffuse.A(0, j), u[j]);
    if (!with_cov) return {mean_.data(), nullptr};
    columns_.noalias() = diffuse.A * diffuse.information.root();
    root_.resize(space.rows(), n + q);
    copy(space, root_.data(), state.conditional.state.L.data(), n);
    copy(space, &root_(0, n), columns_.data(), q);
    multiply<adjoint_right | lower_only>(space, cov_.data(), root_.data(), root_.data(), nullptr,
                                         n + q);
    mirror(space, cov_.data());
    return {mean_.data(), cov_.data(), root_.data(), n + q};
  }

  Innovation<Scalar> conditional_innovation_{};
  VectorX<Scalar> hA_, gain_of_u_, mean_;
  VectorX<Real> terms_;
  MatrixX<Scalar> cov_, columns_, root_, infinite_;
  Ldl<Scalar> factor_;
};

template <class Scalar, class Reading>
Innovation<Scalar> update_observation(DiffuseForm<Scalar>& form, const Reading& sensor, Index s,
                                      LogLikelihood<Scalar>& likelihood) {
  return form.update_scalar(sensor.row(s), sensor.original_row(s), sensor.noise(s), sensor.value(s),
                            likelihood);
}

template <class Scalar>
Status load(DiffuseForm<Scalar>& form, Belief<Scalar>& belief) {
  return form.load(belief);
}

template <class Scalar>
void save(const DiffuseForm<Scalar>& form, Belief<Scalar>& belief) {
  form.save(belief);
}

}  // namespace kalmix::detail
