// Any `new` ends the test. Eigen's own allocations are caught by EIGEN_NO_MALLOC.
#include <cstdio>
#include <cstdlib>
#include <new>

namespace {

[[noreturn]] void refuse() {
  std::puts("the heap was used");
  std::abort();
}

}  // namespace

void* operator new(std::size_t) { refuse(); }
void* operator new(std::size_t, std::align_val_t) { refuse(); }
