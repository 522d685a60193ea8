// Independent axes, by the size of the largest.
#include "kalmix/detail/axes/phase.hpp"
#include "runtime/kernels.hpp"

namespace kalmix::runtime {

std::unique_ptr<FastPhase<double>> make_axes_phase(const Task<double>& task) {
  const Index size = task.partition->most_states;
  if (size <= 2) return std::make_unique<AxesPhase<2>>(task);
#if !defined(KALMIX_FEW_SIZES)
  if (size == 3) return std::make_unique<AxesPhase<3>>(task);
#endif
  return std::make_unique<AxesPhase<4>>(task);
}

}  // namespace kalmix::runtime
