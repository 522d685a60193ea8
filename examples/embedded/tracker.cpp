// Tracks a point in the plane from its positions, in float, with no heap and no output.
#include <kalmix/kalmix.hpp>

namespace {

constexpr float dt = 0.1f;
volatile float sensor[2];  // Stands for a device's registers.

kalmix::Model<float, 4, 2> constant_velocity() {
  kalmix::Model<float, 4, 2> model;
  model.F(0, 2) = model.F(1, 3) = dt;
  model.H(0, 0) = model.H(1, 1) = 1;
  model.Q(2, 2) = model.Q(3, 3) = 0.01f;
  model.R(0, 0) = model.R(1, 1) = 0.25f;
  return model;
}

}  // namespace

int main() {
  static kalmix::KalmanFilter<float, 4, 2> kf(constant_velocity(), Eigen::Vector4f::Zero(),
                                              10 * Eigen::Matrix4f::Identity());
  for (int step = 0; step < 200; ++step) {
    sensor[0] = sensor[0] + 2 * dt;
    sensor[1] = sensor[1] - dt;
    if (kf.predict() != kalmix::Status::ok) return 1;
    if (kf.update({float{sensor[0]}, float{sensor[1]}}) != kalmix::Status::ok) return 1;
  }
  return (kf.mean().tail<2>() - Eigen::Vector2f(2, -1)).norm() < 0.01f ? 0 : 1;
}
