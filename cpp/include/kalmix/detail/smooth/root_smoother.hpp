// The square-root smoother. In "state = x + L e + A u + D w" it carries the distribution of (e, u,
// w) given all the data, and takes that back through the links. No variance is subtracted and no
// matrix inverted, so a singular prediction needs no care. With draws in place of the root it is a
// backward sampler.
#pragma once

#include "kalmix/detail/forms/diffuse.hpp"
#include "kalmix/detail/smooth/handover.hpp"

namespace kalmix::detail {

/// One filtered step.
template <class Scalar>
struct FilteredStep {
  BackwardLink<Scalar> link;
  Columns<Scalar> readout;  ///< [L A D x]
  Span<Scalar> unobserved;

  /// About how much memory one takes.
  static Index bytes(Index n) {
    return Index{sizeof(FilteredStep)} +
           5 * n * Space<Scalar, Dynamic>(n).rows() * Index{sizeof(Scalar)};
  }

  void keep(DiffuseForm<Scalar>& form) {
    std::swap(link, form.state.link);
    const Index n = form.space.n();
    const DiffusePart<Scalar>& diffuse = form.state.diffuse;
    unobserved = diffuse.unobserved.span;
    readout.resize(n, n + form.diffuse_size() + 1), readout.resize(n, 0);
    readout.append(form.state.conditional.state.L.data(), n);
    readout.append(diffuse.A.data(), diffuse.observed());
    for (Index j = 0; j < unobserved.size(); ++j) {
      readout.resize(n, readout.cols() + 1);
      Scalar* column = readout.col(readout.cols() - 1);
      set_zero(form.space, column);
      for (Index i = 0; i < n; ++i) column[i] = unobserved.basis(i, j).value;
    }
    readout.append(form.state.conditional.state.x.data(), 1);
  }
};

template <class Scalar>
class RootSmoother {
 public:
  RootSmoother(const Problem<Scalar>& problem, Job job)
      : p_(problem), sampling_(job == Job::sample), space_(problem.n), cov_(space_.matrix()) {}

  /// Starts at the last step of the series, where e is still standard normal.
  void begin(Index series, DiffuseForm<Scalar>& form) {
    const DiffusePart<Scalar>& diffuse = form.state.diffuse;
    const Index n = p_.n, q = diffuse.observed();
    mean_.set_zero(n + diffuse.size(), sampling_ ? p_.draws : 1),
        root_.set_zero(n + diffuse.size(), n + q);
    const VectorX<Scalar> u = diffuse.information.mean();
    const MatrixX<Scalar> u_root = diffuse.information.root();
    for (Index j = 0; j < mean_.cols(); ++j) std::copy_n(u.data(), q, mean_.col(j) + n);
    for (Index j = 0; j < n; ++j) root_(j, j) = 1;
    for (Index j = 0; j < q; ++j) std::copy_n(&u_root(0, j), q, root_.col(n + j) + n);
    never_observed_ = {Span<Scalar>::whole(diffuse.unobserved.size()),
                       diffuse.unobserved.prior.directions()};
    series_ = series;
    if (sampling_) draw(root_, p_.steps - 1);
    later_.resize(0, 0), spare_columns_ = 0;
  }

  /// Starts where the fast smoother has ended.
  void begin(const DiffuseForm<Scalar>& form, const BackwardState<Scalar>& r_and_N) {
    from_r_and_N<Scalar>(form.state.conditional.state.L.topLeftCorner(p_.n, p_.n), r_and_N, mean_,
                         root_);
    never_observed_ = r_and_N.dormant ? r_and_N.dormant->never_observed : NeverObserved<Scalar>{};
    later_.resize(0, 0), spare_columns_ = 0;
  }

  /// Hands the `first` step, at which it has ended, to the dormant stretch before.
  void end(const FilteredStep<Scalar>& first, BackwardState<Scalar>& r_and_N) {
    const Index unobserved = first.unobserved.size();
    to_r_and_N(first.readout, unobserved, mean_, root_, r_and_N);
    r_and_N.dormant->never_observed = never_observed_;
    if (improper()) r_and_N.dormant->infinite = never_observed_.directions(first.unobserved, p_.n);
  }

  /// Whether the data have left some of the state diffuse.
  bool improper() const { return never_observed_.any(); }
  bool overflowed() const {
    Scalar total = 0;
    for (Index j = 0; j < state_.cols(); ++j) total += sum(space_, state_.col(j));
    for (Index i = 0; i < p_.n; ++i) total += cov_(i, i);
    return !is_finite(total);
  }

  /// Stores step t if `stores`, and goes back to the step before it if `goes_on`.
  void step(Index t, const FilteredStep<Scalar>& filtered, const Outputs<Scalar>& out, bool stores,
            bool goes_on) {
    const Columns<Scalar>& readout = filtered.readout;
    const Index size = mean_.rows();
    // The state is x + [L A D] (e, u, w)
    state_.set_product(space_, readout.col(0), size, mean_);
    for (Index j = 0; j < state_.cols(); ++j)
      add_scaled(space_, state_.col(j), readout.col(size), 1.0);
    if (sampling_) {
      for (Index j = 0; j < p_.draws; ++j)
        store_column<false>(space_, out.draws[t] + j * p_.n, state_.col(j));
    } else {
      MatrixX<Scalar> infinite;
      if (improper()) infinite = never_observed_.directions(filtered.unobserved, space_.rows());
      if (out.lag_cov && later_.cols() > 0) store_lag_cov(out.lag_cov[t], readout, infinite);
      narrow_root();
      later_.set_product(space_, readout.col(0), size, root_);
      multiply<adjoint_right | lower_only>(space_, cov_.data(), later_.col(0), later_.col(0),
                                           nullptr, later_.cols());
      mirror(space_, cov_.data());
      if (stores)
        store_smoothed(space_, out, t,
                       Moments<Scalar>{state_.col(0), cov_.data(), nullptr, 0, infinite.data(),
                                       infinite.cols()});
      later_infinite_.swap(infinite);
    }
    if (goes_on) go_back(filtered.link, t - 1);
  }

 private:
  /// Each step's noise widens the root. It is made square again only when the spare columns have
  /// cost the products about as much as that will.
  void narrow_root() {
    const Index size = root_.rows();
    spare_columns_ += std::max<Index>(root_.cols() - size, 0);
    if (root_.cols() <= size || spare_columns_ < tuning::spare_columns * size) return;
    triangularize(root_.space(), root_.col(0), root_.cols(), reflection_, NoFollower{});
    root_.resize(size, size), spare_columns_ = 0;
  }

  /// X = [factor columns] X
  KALMIX_NOINLINE void through(const BackwardLink<Scalar>& link, Columns<Scalar>& X) {
    work_.set_product(link.space(), link.factor.col(0), p_.n, X);
    if (link.columns.cols() > 0)
      work_.template set_product<true>(link.space(), link.columns.col(0), link.columns.cols(), X,
                                       p_.n);
    std::swap(X, work_);
  }

  void go_back(const BackwardLink<Scalar>& link, Index t) {
    through(link, mean_);
    for (Index j = 0; j < mean_.cols(); ++j)
      add_scaled(link.space(), mean_.col(j), link.mean.col(0), 1.0);
    if (sampling_) {
      never_observed_.back(link, {});
      return draw(link.noise, t);
    }
    through(link, root_);
    root_.append(link.noise.col(0), link.noise.cols());
    if (link.changes_w) bound_w(link);
  }

  /// Marks as diffuse the entries of w that have grown out of range.
  KALMIX_NOINLINE void bound_w(const BackwardLink<Scalar>& link) {
    const Index size = mean_.rows(), first = size - link.origin.rows();
    std::vector<Index> beyond;
    for (Index i = first; i < size; ++i) {
      auto squares = abs2(mean_(i, 0));
      for (Index j = 0; j < root_.cols(); ++j) squares += abs2(root_(i, j));
      if (squares <= abs2(tolerance::beyond_range)) continue;
      mean_(i, 0) = 0;
      for (Index j = 0; j < root_.cols(); ++j) root_(i, j) = 0;
      beyond.push_back(i - first);
    }
    never_observed_.back(link, beyond);
    never_observed_.trim(mean_.view(), root_.view());
  }

  /// Adds to each draw the root times its standard normals for step t.
  void draw(const Columns<Scalar>& root, Index t) {
    for (Index j = 0; root.cols() > 0 && j < p_.draws; ++j) {
      const Scalar* normals = p_.noise.at(series_, t) + 2 * p_.n * j;
      apply(root.space(), mean_.col(j), root.col(0), normals,
            static_cast<const Scalar*>(mean_.col(j)), root.cols());
    }
  }

  /// The columns that the root had at step t + 1 are still its first.
  KALMIX_NOINLINE void store_lag_cov(Scalar* to, const Columns<Scalar>& readout,
                                     const MatrixX<Scalar>& infinite) {
    const Index n = p_.n;
    work_.set_product(space_, readout.col(0), root_.rows(), root_);
    multiply<adjoint_right>(space_, cov_.data(), work_.col(0), later_.col(0), nullptr,
                            later_.cols());
    for (Index i = 0; i < n; ++i) store_column<true>(space_, to + i * n, &cov_(0, i));
    mark_infinite(to, n, later_infinite_.data(), infinite.data(), space_.rows(),
                  later_infinite_.cols());
  }

  const Problem<Scalar>& p_;
  bool sampling_;
  Space<Scalar, Dynamic> space_;
  Index series_ = 0;
  /// (e, u, w) = mean + root (standard normals), but for what is never observed. A sampler has a
  /// column of the mean for each draw.
  Columns<Scalar> mean_, root_;
  Index spare_columns_ = 0;  ///< Summed over the steps since the root was square.
  NeverObserved<Scalar> never_observed_;
  /// The root of the next step's state, and the columns along which that is diffuse.
  Columns<Scalar> later_;
  MatrixX<Scalar> later_infinite_;
  Columns<Scalar> state_, work_;
  MatrixX<Scalar> cov_;
  Reflection<Scalar> reflection_;
};

}  // namespace kalmix::detail
