// Where the entries of a model's vectors and matrices lie when each of its axes has a SIMD lane.
// The axes that share a register are a group, and each has room for N states.
#pragma once

#include <cstring>

#include "kalmix/detail/axes/partition.hpp"
#include "kalmix/detail/linalg/lanes.hpp"
#include "kalmix/detail/series/outputs.hpp"

namespace kalmix::detail {

/// For each lane of a number, its place in an array, if it has one.
struct LanePlaces {
  Lanes present = 0;  ///< 1, or what a lane with no place reads as.
  Index place[Lanes::count] = {};

  void set(Index axis, Index where) {
    const auto l = static_cast<int>(axis % Lanes::count);
    present.set(l, 1), place[l] = where;
  }
  KALMIX_INLINE Lanes read(const double* from) const {
    return present * Lanes::gather([&](int l) KALMIX_INLINE_LAMBDA { return from[place[l]]; });
  }
};

class AxesLayout {
 public:
  Index groups = 0;
  Index observations = 0;  ///< Of each group. An axis with fewer has gaps for the rest.

  /// One group after another: N entries of a vector; N N of a row-major matrix, and of a
  /// column-major one with `rows` rows; and for each observation its entry of z, that of R, and N
  /// of H.
  std::vector<LanePlaces> vector, matrix, padded, z, R, H;

  KALMIX_NOINLINE void arrange(const Partition& partition, Index N, Index rows) {
    const auto &states = partition.states, &components = partition.components;
    const auto n = n_ = static_cast<Index>(states.size()), m = Index(components.size());
    groups = (partition.axes + Lanes::count - 1) / Lanes::count;
    observations = partition.most_components;
    const auto blank = [this](std::vector<LanePlaces>& places, Index count) {
      places.assign(static_cast<std::size_t>(groups * count), {});
    };
    blank(vector, N), blank(matrix, N * N), blank(padded, N * N);
    blank(R, observations), blank(H, observations * N);
    z.assign(R.size(), {std::numeric_limits<double>::quiet_NaN()});
    mean_.clear(), cov_.clear(), variances_.clear();
    for (Index j = 0; j < n; ++j) {
      const auto [axis, column] = states.data()[j];
      const Index group = axis / Lanes::count, lane = axis % Lanes::count;
      const auto source = [&](Index k) { return (group * (N + N * N) + k) * Lanes::count + lane; };
      vector.data()[group * N + column].set(axis, j);
      mean_.push_back({source(column), j});
      variances_.push_back({source(N + column * (N + 1)), j});
      for (Index i = 0; i < n; ++i) {
        if (states.data()[i].axis != axis) continue;
        const Index entry = column * N + states.data()[i].place;
        matrix.data()[group * N * N + entry].set(axis, i * n + j);
        padded.data()[group * N * N + entry].set(axis, j * rows + i);
        cov_.push_back({source(N + entry), j * n + i});
      }
      for (Index i = 0; i < m; ++i) {
        if (components.data()[i].axis != axis) continue;
        H.data()[(group * observations + components.data()[i].place) * N + column].set(axis,
                                                                                       i * n + j);
      }
    }
    for (Index i = 0; i < m; ++i) {
      const auto [axis, place] = components.data()[i];
      const Index s = axis / Lanes::count * observations + place;
      z.data()[s].set(axis, i), R.data()[s].set(axis, i * (m + 1));
    }
  }

  // `moments` holds each group's vector and then its symmetric matrix. The other arrays are those
  // of the whole state, with no padding, and may be null.

  KALMIX_INLINE void write(const Lanes* moments, double* mean, double* cov) const {
    const auto* from = reinterpret_cast<const double*>(moments);
    if (mean) {
      for (const Move& move : mean_) mean[move.whole] = from[move.lane];
    }
    if (cov) {
      std::memset(cov, 0, sizeof(double) * static_cast<std::size_t>(n_ * n_));
      for (const Move& move : cov_) cov[move.whole] = from[move.lane];
    }
  }

  void read(Lanes* moments, const double* mean, const double* cov) const {
    auto* to = reinterpret_cast<double*>(moments);
    for (const Move& move : mean_) to[move.lane] = mean[move.whole];
    for (const Move& move : cov_) to[move.lane] = cov[move.whole];
  }

  KALMIX_NOINLINE void store(const Lanes* moments, const Outputs<double>& out, Index t) const {
    write(moments, out.mean[t], out.cov[t]);
    if (!out.std) return;
    for (const Move& move : variances_)
      out.std[t][move.whole] = std::sqrt(reinterpret_cast<const double*>(moments)[move.lane]);
  }

 private:
  struct Move {
    Index lane, whole;
  };

  Index n_ = 0;
  std::vector<Move> mean_, cov_, variances_;
};

}  // namespace kalmix::detail
