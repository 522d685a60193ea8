// Up to four states: n is a constant, and every loop over it is unrolled.
#include "kalmix/detail/fast/own_gaps.hpp"
#include "kalmix/detail/fast/shared_gains.hpp"
#include "runtime/kernels.hpp"

namespace kalmix::runtime {

Sized sized_up_to_4(Index n) {
#if defined(KALMIX_FEW_SIZES)
  return n <= 2 ? sized<Space<double, 2, false>>() : sized<Space<double, 4, false>>();
#else
  if (n == 1) return sized<Space<double, 1>>();
  if (n == 2) return sized<Space<double, 2>>();
  if (n == 3) return sized<Space<double, 3>>();
  return sized<Space<double, 4>>();
#endif
}

std::unique_ptr<GroupPhase> make_own_gaps(const Task<double>& task) {
  const Index n = task.problem.n;
  if (n == 1) return std::make_unique<OwnGaps<1>>(task);
  if (n == 2) return std::make_unique<OwnGaps<2>>(task);
  if (n == 3) return std::make_unique<OwnGaps<3>>(task);
  if (n == 4) return std::make_unique<OwnGaps<4>>(task);
#if !defined(KALMIX_FEW_SIZES)
  if (n <= 6) return std::make_unique<OwnGaps<6>>(task);
  if (n <= 8) return std::make_unique<OwnGaps<8>>(task);
  if (n <= 10) return std::make_unique<OwnGaps<10>>(task);
#endif
  return nullptr;
}

std::unique_ptr<GroupPhase> make_shared_gains(const Task<double>& task, Solver<double>& leader) {
  const Index n = task.problem.n;
  if (n == 2) return std::make_unique<SharedGains<2>>(task, leader);
#if !defined(KALMIX_FEW_SIZES)
  if (n == 1) return std::make_unique<SharedGains<1>>(task, leader);
  if (n == 3) return std::make_unique<SharedGains<3>>(task, leader);
  if (n == 4) return std::make_unique<SharedGains<4>>(task, leader);
#endif
  return std::make_unique<SharedGains<Dynamic>>(task, leader);
}

}  // namespace kalmix::runtime
