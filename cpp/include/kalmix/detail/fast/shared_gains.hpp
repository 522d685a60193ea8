// Series that share a model and gaps share their gains. The first series leaves them on a tape,
// and the others only move their means, several at once.
#pragma once

#include "kalmix/detail/fast/lane_group.hpp"

namespace kalmix::detail {

/// Whether a batch that may run across lanes can take this path. It fills the means alone, so every
/// other output of a step must be one that the first series fills for all.
template <class Scalar>
bool shared_gains_applies(const Task<Scalar>& task, const Outputs<Scalar>& out) {
  const Problem<Scalar>& p = task.problem;
  if (!p.shared || p.continuous() || (task.job != Job::filter && task.job != Job::smooth))
    return false;
  // For each step, the tape has P and the gains, and the table has K and C.
  const Index bytes = (p.n + p.m + 3) * (p.n + 2 * p.m + 4) * p.steps * Index{sizeof(Scalar)};
  const Index means = out.mean ? p.series * p.steps * p.n * Index{sizeof(Scalar)} : 0;
  const Outputs<Scalar> own = out.of(1);
  return bytes <= std::max<Index>(tuning::gain_table_bytes, means / tuning::gain_table_divisor) &&
         own.asks_only(Written::forward, {Output::mean}) && own.asks_only(Written::backward, {}) &&
         own.asks_only(Written::summed, {});
}

/// For each step of the first series' fast phase, the gain K and the matrix C that whitens the
/// innovation v, with zeros for what is missing.
class GainTable {
 public:
  bool usable = true;            ///< False if some innovation has no variance, and must be checked.
  LogLikelihood<double> common;  ///< The part of the likelihood that the data do not enter.

  KALMIX_NOINLINE GainTable(const Problem<double>& p, const Segment& segment, Tape<double>& tape)
      : table_(MatrixX<double>::Zero((p.n + p.m) * p.m, p.steps)) {
    SeriesModel<double> model(p, tape.rows(), false);
    const Sensor<double>& sensor = model.sensor;
    VectorX<double> values(p.m);
    model.select(0);
    for (Index t = segment.first + segment.filtered_start; t < p.steps; ++t) {
      model.read(t);
      const Gains<double> gains = tape.gains(t);
      for (Index first = 0; first < sensor.count(); ++first) {
        usable &= gains.weight[first] > 0;
        common.add_variance(1 / gains.weight[first]);
        // Where an innovation of 1 in this component takes a mean of 0.
        double* x = &table_((p.n + p.m) * sensor.component(first), t);
        values.setZero(), values[first] = 1;
        sensor.factor().solve_lower(values.data());
        for (Index s = first; s < sensor.count(); ++s) {
          for (Index i = 0; i < p.n; ++i) values[s] -= sensor.row(s)[i] * x[i];
          for (Index i = 0; i < p.n; ++i) x[i] += gains.gain[s * tape.rows() + i] * values[s];
          x[p.n + s] = values[s] * std::sqrt(gains.weight[s]);
        }
      }
    }
  }

  /// [K; C], column by column.
  KALMIX_INLINE const double* operator[](Index t) const { return &table_(0, t); }

 private:
  MatrixX<double> table_;
};

/// N is the number of states, or `Dynamic`.
template <int N>
class SharedGains final : public GroupPhase {
 public:
  /// `leader` has run the first series with its whole tape.
  SharedGains(const Task<double>& task, Solver<double>& leader)
      : task_(task),
        p_(task.problem),
        leader_(leader),
        tape_(*leader.clean_fast_phase()->tape()),
        gains_(p_, leader.segment, tape_),
        inputs_(p_),
        smooths_(task.job == Job::smooth),
        work_(static_cast<std::size_t>(4 * p_.n + p_.m)),
        kept_(smooths_ ? static_cast<std::size_t>((p_.steps + 1) * (p_.n + p_.m)) : 0) {}

  bool run(LaneGroup& group) override {
    if (task_.interrupt.requested()) return false;
    inputs_.select(group);
    Lanes* x = work_.data();
    for (Index i = 0; i < n(); ++i)
      x[i] = Lanes::gather([&](int l) { return group[l].belief.mean[i]; });
    const Lanes squares =
        with_few<N != Dynamic>(p_.m, [&](auto M) { return forward<decltype(M)::value>(group); });
    for (int l = 0; l < Lanes::count; ++l) {
      double total = squares[l];
      for (Index i = 0; i < n(); ++i) total += x[i][l];
      const bool in_step = group[l].segment.first == leader_.segment.first;
      if (!gains_.usable || !in_step || !is_finite(total)) group.fail(l);
      if (!group.live(l)) continue;
      Solver<double>& solver = group[l];
      for (Index i = 0; i < n(); ++i) solver.belief.mean[i] = x[i][l];
      solver.belief.cov_or_root = leader_.belief.cov_or_root, solver.belief.is_root = false;
      solver.belief.rounding = leader_.belief.rounding;
      solver.likelihood.squares += squares[l];
      solver.likelihood.logs += common_logs_;
      solver.likelihood.count += gains_.common.count;
    }
    if (smooths_) backward(group);
    return true;
  }

 private:
  KALMIX_INLINE Index n() const { return N == Dynamic ? p_.n : N; }
  /// The filtered mean of step t, and then C v.
  KALMIX_INLINE Lanes* kept(Index t) { return kept_.data() + (t + 1) * (n() + p_.m); }

  /// start + a' x, for `count` numbers in a that are `stride` apart.
  static KALMIX_INLINE Lanes combine(Lanes start, const double* a, Index stride, const Lanes* x,
                                     Index count) {
    for (Index j = 0; j < count; ++j) start += x[j] * a[j * stride];
    return start;
  }

  KALMIX_INLINE void point_at_means(const LaneGroup& group, double* (&to)[Lanes::count]) const {
    for (int l = 0; l < Lanes::count; ++l) to[l] = group.live(l) ? group[l].out.mean.data : nullptr;
  }

  /// M is the number of measurements, or `Dynamic`.
  template <int M>
  KALMIX_NOINLINE Lanes forward(const LaneGroup& group) {
    const Segment segment = leader_.segment;
    const Index n = this->n(), m = M == Dynamic ? p_.m : M,
                first = segment.first + segment.filtered_start;
    const bool offset_varies = p_.offset_varies(), smooths = smooths_;
    Lanes states[N == Dynamic ? 1 : 2 * N], innovations[M == Dynamic ? 1 : M], squares = 0;
    Lanes *offset = work_.data() + n, *x = N == Dynamic ? offset + n : states, *next = x + n;
    Lanes* v = M == Dynamic ? offset + 3 * n : innovations;
    double* means[Lanes::count] = {};
    if (!smooths) point_at_means(group, means);
    for (Index i = 0; i < n; ++i) next[i] = x[i] = work_.data()[i];
    for (Index i = 0; smooths && i < n; ++i) kept(segment.first)[i] = x[i];
    if (segment.first + 1 < p_.steps) inputs_.offset(offset, segment.first);

    for (Index t = first; t < p_.steps; ++t) {
      if (t > segment.first) {
        if (KALMIX_UNLIKELY(offset_varies)) inputs_.offset(offset, t - 1);
        const double* F = p_.F[t - 1 + p_.predict_first];
        // x = F x + offset
        for (Index i = 0; i < n; ++i) next[i] = combine(offset[i], F + i * n, 1, x, n);
      }
      if (t % 2 == 0) inputs_.prefetch(t);
      const double *H = p_.H[t], *table = gains_[t];
      // v = z - H x
      for (Index j = 0; j < m; ++j) {
        Lanes value = inputs_.measurement(t, j);
        const Lanes z = value;
        for (Index i = 0; i < n; ++i) value -= next[i] * H[j * n + i];
        v[j] = z.if_present(value);
      }
      // x = x + K v
      for (Index i = 0; i < n; ++i) x[i] = combine(next[i], table + i, n + m, v, m);
      for (Index s = 0; s < m; ++s) {
        const Lanes white =
            combine(v[0] * table[n + s], table + n + s + n + m, n + m, v + 1, m - 1);
        squares += white * white;
        if (smooths) kept(t)[n + s] = white;
      }
      for (Index i = 0; smooths && i < n; ++i) kept(t)[i] = x[i];
      scatter(means, t * n, x, n);
    }
    for (Index i = 0; i < n; ++i) work_.data()[i] = x[i];
    return squares;
  }

  /// The fast smoother's r for each series; N is the first series'.
  KALMIX_NOINLINE void backward(LaneGroup& group) {
    const Segment segment = leader_.segment;
    const Index n = this->n(), m = p_.m;
    Lanes *r = work_.data(), *next = r + n;
    double* means[Lanes::count];
    point_at_means(group, means);
    for (Index i = 0; i < n; ++i) r[i] = next[i] = 0;
    for (Index t = p_.steps - 1; t >= std::max<Index>(segment.first, 0); --t) {
      for (Index i = 0; t < p_.steps - 1 && i < n; ++i)
        next[i] = combine(0, p_.F[t + p_.predict_first] + i, n, r, n);
      for (Index i = 0; i < n; ++i)
        r[i] = combine(kept(t)[i], tape_.cov(t) + i * tape_.rows(), 1, next, n);
      scatter(means, t * n, r, n);
      for (Index i = 0; i < n; ++i) r[i] = next[i];
      for (Index j = 0; segment.measures(t) && j < m; ++j) {
        // r += H' (C' C v - K' r)
        const double* column = gains_[t] + j * (n + m);
        const Lanes u = combine(0, column + n, 1, kept(t) + n, m) - combine(0, column, 1, next, n);
        for (Index i = 0; i < n; ++i) r[i] += u * p_.H[t][j * n + i];
      }
    }
    for (int l = 0; l < Lanes::count; ++l) {
      if (!group.live(l)) continue;
      group[l].r_and_N = leader_.r_and_N;
      for (Index i = 0; i < n; ++i) group[l].r_and_N.r[i] = r[i][l];
    }
  }

  Task<double> task_;
  const Problem<double>& p_;
  const Solver<double>& leader_;
  Tape<double>& tape_;
  const GainTable gains_;
  const double common_logs_ = gains_.common.logs + std::log(gains_.common.product);
  GroupInputs inputs_;
  const bool smooths_;
  std::vector<Lanes> work_, kept_;
};

}  // namespace kalmix::detail
