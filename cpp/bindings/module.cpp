// One extension module is built from these sources for each instruction set.
#include <cstdlib>

#include "numbers.hpp"

namespace {

bool has_avx2() {
#if defined(__GNUC__) && defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

}  // namespace

#define KALMIX_MODULE(name) PYBIND11_MODULE(name, module)

KALMIX_MODULE(KALMIX_NAME) {
  using namespace kalmix::bindings;
  // Made now, while no other thread can be waiting for them.
  ndarray_type(), float64_dtype(), Numbers::prepare();
  bind_arrays(module);
  bind_series(module);
  bind_stream(module);
  bind_fixed_lag(module);
  bind_fit(module);
  bind_nonlinear(module);
  bind_imm(module);
  bind_bank(module);
  bind_riccati(module);
  module.def("has_avx2", has_avx2);
  module.def("is_backend_set", [] { return std::getenv("KALMIX_BACKEND") != nullptr; });
  module.attr("compiler") = KALMIX_COMPILER;
  module.attr("eigen") =
      py::make_tuple(EIGEN_WORLD_VERSION, EIGEN_MAJOR_VERSION, EIGEN_MINOR_VERSION);
}
