// The latency of one predict and update at n=4, m=2 in float, beside a textbook Eigen filter.
#include <Eigen/LU>
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <kalmix/kalmix.hpp>
#include <vector>

// glibc lets a program stand in front of malloc, which both `new` and Eigen call.
static long allocations = 0;
extern "C" void* __libc_malloc(std::size_t);
extern "C" void* malloc(std::size_t size) noexcept { return ++allocations, __libc_malloc(size); }

using Model = kalmix::Model<float, 4, 2>;
template <kalmix::Form form>
using Filter = kalmix::KalmanFilter<float, 4, 2, form>;

struct Textbook {
  Model model;
  Eigen::Vector4f x;
  Eigen::Matrix4f P;

  void predict() {
    x = model.F * x;
    P = model.F * P * model.F.transpose() + model.Q;
  }
  void update(const Eigen::Vector2f& z) {
    const Eigen::Matrix2f S = model.H * P * model.H.transpose() + model.R;
    const Eigen::Matrix<float, 4, 2> K = P * model.H.transpose() * S.inverse();
    x += K * (z - model.H * x);
    P = (Eigen::Matrix4f::Identity() - K * model.H) * P;
  }
};

struct Nothing {
  void predict() {}
  void update(const Eigen::Vector2f&) {}
};

/// One function for each filter, whose size `code_size.awk` reads from the symbol table.
template <class Any>
__attribute__((noinline, flatten)) void step(Any& filter, const Eigen::Vector2f& z) {
  filter.predict();
  filter.update(z);
  asm volatile("" : : "r"(&filter) : "memory");
}

template <class Any>
void measure(const char* name, Any filter) {
  using Clock = std::chrono::steady_clock;
  std::vector<double> times(1'000'000);
  const long before = allocations;
  for (double& time : times) {
    const Eigen::Vector2f z = Eigen::Vector2f::Random();
    const auto start = Clock::now();
    step(filter, z);
    time = std::chrono::duration<double, std::nano>(Clock::now() - start).count();
  }
  const long allocated = allocations - before;
  std::sort(times.begin(), times.end());
  std::printf("| %s | %.0f | %.0f | %.0f | %ld | %zu |\n", name, times[times.size() / 2],
              times[times.size() * 999 / 1000], times.back(), allocated, sizeof filter);
}

int main() {
  Model model;
  model.F = 0.5f * Eigen::Matrix4f::Random(), model.H.setRandom(), model.Q.setIdentity();
  model.R << 1, 0.3f, 0.3f, 2;
  const Eigen::Vector4f x0 = Eigen::Vector4f::Ones();
  const Eigen::Matrix4f P0 = 3 * Eigen::Matrix4f::Identity();
  std::puts("| Filter | Median, ns | 99.9%, ns | Worst, ns | Allocations | Object, bytes |");
  measure("the clock alone", Nothing{});
  measure("textbook Eigen", Textbook{model, x0, P0});
  measure("covariance", Filter<kalmix::Form::covariance>(model, x0, P0));
  measure("joseph", Filter<kalmix::Form::joseph>(model, x0, P0));
  measure("information", Filter<kalmix::Form::information>(model, x0, P0));
  measure("sqrt", Filter<kalmix::Form::sqrt>(model, x0, P0));
  measure("constant gain",
          kalmix::ConstantGainFilter<float, 4, 2>(model, 0.1f * model.H.transpose(), x0));
}
