// The square-root form in float stays close to double. The argument is the number of steps.
#include <cstdlib>

#include "check.hpp"

int main(int count, char** arguments) {
  const long steps = count > 1 ? std::atol(arguments[1]) : 50'000;
  const auto model = draw_model<4, 2, 0>();
  const Eigen::Vector4d x0 = draw<4, 1>();
  const Eigen::Matrix4d P0 = 1024 * draw_cov<4>();
  kalmix::KalmanFilter<double, 4, 2, kalmix::Form::sqrt> wide(model, x0, P0);
  kalmix::KalmanFilter<float, 4, 2, kalmix::Form::sqrt> narrow(in_precision<float>(model),
                                                               x0.cast<float>(), P0.cast<float>());
  double mean_error = 0, cov_error = 0;
  bool ok = true;
  for (long t = 0; t < steps; ++t) {
    Eigen::Vector2d z = 4 * draw<2, 1>();
    if (generator() % 10 == 0) z[t % 2] = NAN;
    for (const auto status :
         {wide.predict(), wide.update(z), narrow.predict(), narrow.update(z.cast<float>())}) {
      ok &= status == kalmix::Status::ok;
    }
    const Eigen::Vector4d scale = wide.cov().diagonal().cwiseSqrt().cwiseInverse();
    const Eigen::Matrix4d difference = narrow.cov().cast<double>() - wide.cov();
    mean_error = std::max(mean_error,
                          (narrow.mean().cast<double>() - wide.mean()).cwiseProduct(scale).norm());
    cov_error = std::max(cov_error, (scale.asDiagonal() * difference * scale.asDiagonal()).norm());
  }
  std::printf("over %ld steps float is within %.1e deviations in the mean, %.1e in P\n", steps,
              mean_error, cov_error);
  CHECK(ok);
  CHECK(mean_error < 1e-4);
  CHECK(cov_error < 1e-4);
  return verdict();
}
