// The log-likelihood of one series as a function of a vector, and its exact gradient.
#pragma once

#include <algorithm>
#include <vector>

#include "kalmix/detail/series/problem.hpp"

namespace kalmix::detail {

struct Objective {
  Index passes = 0;  ///< How often the data have been filtered.

  virtual ~Objective() = default;
  /// Writes the log-likelihood and, unless that is null, its gradient. False if the vector gives no
  /// valid model, or if interrupted.
  virtual bool evaluate(const double* values, double& loglik, double* gradient,
                        Interrupt& interrupt) = 0;
};

/// How the vector enters a ready model. The Python layer's `Recipe` describes the fields.
struct Recipe {
  /// One of an ARMA component's parameters: from the vector at `first`, or else fixed.
  struct Part {
    Index first = -1, count = 0;
    std::vector<double> fixed;
  };
  struct Arma {
    Index first_state = 0, states = 0, period = 1, sum_state = -1;
    Part ar, ma, seasonal_ar, seasonal_ma, deviation, mean;

    /// The first entry of the vector from `from` on that it depends on; beyond the vector if none.
    Index next_entry(Index from) const {
      Index next = std::numeric_limits<Index>::max();
      for (const Part* part : {&ar, &ma, &seasonal_ar, &seasonal_ma, &deviation, &mean}) {
        if (const Index at = std::max(from, part->first);
            part->first >= 0 && at < part->first + part->count)
          next = std::min(next, at);
      }
      return next;
    }
  };

  Index size = 0;
  const double *Q_terms = nullptr, *R_terms = nullptr;
  std::vector<Arma> armas;
  double invertible = 1, least_innovation = 0, constant = 0;
};

}  // namespace kalmix::detail
