// Some entries of a `Discretizer`'s F and W. Only their own series are summed.
#pragma once

#include "kalmix/detail/riccati/discretizer.hpp"

namespace kalmix::detail {

class DiscretizedEntries {
 public:
  struct Entry {
    bool of_W;
    Index place;  ///< In the padded matrix, or -1 for an entry that is 0.

    bool operator==(const Entry& other) const { return of_W == other.of_W && place == other.place; }
  };

  Discretizer<double> whole;

  template <class... Model>
  explicit DiscretizedEntries(const Model&... model) : whole(model...) {}

  KALMIX_NOINLINE void pick(const std::vector<Entry>& entries) {
    if (entries == entries_) return;
    entries_ = entries, series_.clear();
    values_.setZero(Space<double, Dynamic>(static_cast<Index>(entries.size())).rows());
  }

  /// The entries for a time step, which must not overflow.
  KALMIX_INLINE const double* evaluate(double time) {
    if (const auto at = whole.expansion(time); at.series) {
      const auto place = static_cast<std::size_t>(at.whole);
      if (KALMIX_UNLIKELY(place >= series_.size() || series_[place].size() == 0))
        add_series(place, *at.series);
      horner(values_.data(), series_[place], at.rest);
    } else {
      whole.evaluate(time);
      gather(values_.data(), whole.F().data(), whole.W().data());
    }
    return values_.data();
  }

 private:
  KALMIX_NOINLINE void add_series(std::size_t place, const Discretizer<double>::Series& all) {
    series_.resize(std::max(series_.size(), place + 1));
    MatrixX<double>& own = series_[place];
    own.setZero(values_.size(), std::max(all.F.cols(), all.W.cols()));
    for (Index k = 0; k < own.cols(); ++k) {
      gather(&own(0, k), k < all.F.cols() ? &all.F(0, k) : nullptr,
             k < all.W.cols() ? &all.W(0, k) : nullptr);
    }
  }

  KALMIX_NOINLINE void gather(double* to, const double* F, const double* W) const {
    for (const Entry& entry : entries_) {
      const double* from = entry.of_W ? W : F;
      *to++ = from && entry.place >= 0 ? from[entry.place] : 0;
    }
  }

  std::vector<Entry> entries_;
  std::vector<MatrixX<double>> series_;
  VectorX<double> values_;
};

}  // namespace kalmix::detail
