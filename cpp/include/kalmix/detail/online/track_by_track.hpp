// A `Bank` of any size that takes one track at a time, and has an answer to all that can go wrong.
#pragma once

#include <optional>
#include <vector>

#include "kalmix/detail/forms/covariance.hpp"
#include "kalmix/detail/online/distances.hpp"
#include "kalmix/detail/online/root_tracks.hpp"

namespace kalmix::detail {

class TrackByTrack final : public Bank {
  using Space = detail::Space<double, Dynamic>;

 public:
  /// It takes the series that are `chosen`, and with none chosen, all.
  KALMIX_NOINLINE explicit TrackByTrack(Index n, std::vector<Index> chosen = {})
      : form_(Space(n)), chosen_(std::move(chosen)) {}

  KALMIX_NOINLINE Outcome predict(const Problem<double>& p, const Roots& roots,
                                  const Outputs<double>& out) override {
    SeriesModel<double> model(p, form_.space.rows(), false);
    std::optional<RootTracks> root_tracks;
    if (roots.data) root_tracks.emplace(p, roots);
    for (const Index k : series_of(p)) {
      model.select(k);
      Status status = roots.has(k) ? Status::imprecise : predict_track(p, k, model, out);
      if (status == Status::imprecise && root_tracks) status = root_tracks->predict(k, out);
      if (status != Status::ok) return {status, k};
    }
    return {};
  }

  KALMIX_NOINLINE Outcome update(const Problem<double>& p, const std::int64_t* rows,
                                 const Roots& roots, const Outputs<double>& out) override {
    SeriesModel<double> model(p, form_.space.rows(), false);
    std::optional<RootTracks> root_tracks;
    if (roots.data) root_tracks.emplace(p, roots);
    for (const Index k : series_of(p)) {
      model.select(k);
      if (!model.read(0)) return {Status::invalid_input, k};
      UpdateResult<double> updated{Status::imprecise};
      if (!roots.has(rows[k]) && !model.sensor.has_exact())
        updated = update_track(model.sensor, p.gate, out, rows[k]);
      if (updated.status == Status::imprecise && root_tracks)
        updated = root_tracks->update(k, rows[k], out);
      if (updated.status != Status::ok && updated.status != Status::rejected)
        return {updated.status, k, updated.component};
      *out.rejected.at(k, 0) = updated.status == Status::rejected || model.sensor.count() == 0;
    }
    return {};
  }

  KALMIX_NOINLINE void distances(const Problem<double>& p, const Roots& roots,
                                 const double* detections, Index count, bool squared,
                                 double* to) override {
    const Space& space = form_.space;
    const Index m = p.m;
    MatrixX<double> h = MatrixX<double>::Zero(space.rows(), m), Ph = h;
    h.topRows(p.n) = ConstRowMajorMap<double>(p.H.data, m, p.n).transpose();
    Distances table(detections, count, m);
    for (const Index k : series_of(p)) {
      // Read by rows, a root is its own transpose, and that times h is a row of H times the root.
      const bool has_root = roots.has(k);
      load_track(p.x0.at(k, 0), has_root ? roots.root(k) : p.P0.at(k, 0));
      for (Index i = 0; i < m; ++i) {
        apply(space, &Ph(0, i), form_.state.P.data(), &h(0, i));
        table.expected[i] = dot(space, &h(0, i), form_.state.x.data()) + (p.d ? p.d.data[i] : 0);
      }
      const double* R = p.R.at(k, 0);
      const MatrixX<double>& left = has_root ? Ph : h;
      table.factor.compute(
          m, [&](Index i, Index j) { return R[i * m + j] + dot(space, &left(0, i), &Ph(0, j)); });
      if (table.factor.rank < m || table.factor.share(m - 1) < tolerance::least_share)
        factor_from_roots(table.factor, h, R, has_root);
      table.write(to + k * count, squared);
    }
  }

 private:
  const std::vector<Index>& series_of(const Problem<double>& p) {
    if (!chosen_.empty()) return chosen_;
    for (Index k = 0; k < p.series; ++k) chosen_.push_back(k);
    return chosen_;
  }

  /// Where a wide track has rounded R away in S, finds the factor again as the triangular root of
  /// [H L, root of R]. If S is singular even so, the factor stays.
  KALMIX_NOINLINE void factor_from_roots(Ldl<double>& S, const MatrixX<double>& h, const double* R,
                                         bool has_root) {
    const Index n = form_.space.n(), m = h.cols();
    const Space measured(m);
    MatrixX<double> L = form_.state.P.transpose(),
                    array = MatrixX<double>::Zero(measured.rows(), n + m);
    if (!has_root) factor_.compute_rounded(n, form_.state.P).root(L);
    factor_.compute(m, ConstRowMajorMap<double>(R, m, m)).root(array.rightCols(m));
    for (Index i = 0; i < m; ++i) {
      for (Index j = 0; j < n; ++j) array(i, j) = dot(form_.space, &h(0, i), &L(0, j));
    }
    Reflection<double> reflection;
    triangularize(measured, array.data(), n + m, reflection, NoFollower{});
    for (Index i = 0; i < m; ++i) {
      if (!(abs2(array(i, i)) > SquareRootForm<Space>::resolution() * array.row(i).squaredNorm()))
        return;
    }
    S.rank = m;
    for (Index j = 0; j < m; ++j) {
      S.order[j] = j, S.pivot[j] = abs2(array(j, j));
      for (Index i = j + 1; i < m; ++i) S.L(i, j) = array(i, j) / array(j, j);
    }
  }

  KALMIX_NOINLINE void load_track(const double* x, const double* P) {
    const Space& space = form_.space;
    store_column<false>(space, form_.state.x.data(), x);
    for (Index j = 0; j < space.n(); ++j)
      store_column<false>(space, &form_.state.P(0, j), P + j * space.n());
  }

  KALMIX_NOINLINE void save_track(const Outputs<double>& out, Index row) const {
    store_column<false>(form_.space, out.mean.at(row, 0), form_.state.x.data());
    store_cov(form_.space, out.cov.at(row, 0), form_.moments(true));
  }

  Status predict_track(const Problem<double>& p, Index k, SeriesModel<double>& model,
                       const Outputs<double>& out) {
    load_track(p.x0.at(k, 0), p.P0.at(k, 0));
    const Status status = detail::predict(form_, model.transition(-1), model, true);
    if (!form_.finish_step()) return Status::overflow;
    if (status != Status::ok || is_ill_conditioned(factor_, p.n, form_.space.rows(),
                                                   form_.state.P.data(), model.driving_noise()))
      return Status::imprecise;
    save_track(out, k);
    return Status::ok;
  }

  UpdateResult<double> update_track(Sensor<double>& sensor, double gate, const Outputs<double>& out,
                                    Index row) {
    LogLikelihood<double> likelihood;
    load_track(out.mean.at(row, 0), out.cov.at(row, 0));
    const UpdateResult<double> updated =
        gated(detail::update(form_, sensor, likelihood, {}, true), gate);
    if (updated.status == Status::ok) save_track(out, row);
    return updated;
  }

  Ldl<double> factor_;
  CovarianceForm<Space> form_;
  std::vector<Index> chosen_;
};

}  // namespace kalmix::detail
