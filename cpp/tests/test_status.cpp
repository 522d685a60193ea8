// Each failure has its status, and leaves the filter as it was.
#include "check.hpp"

using Eigen::Matrix2d;
using Eigen::Vector2d;
using kalmix::Form;
using kalmix::Status;

template <Form form>
void failures() {
  kalmix::Model<double, 2, 2> model;
  model.H.setIdentity(), model.R.setIdentity();
  kalmix::KalmanFilter<double, 2, 2, form> kf(model, {1, 2}, 3 * Matrix2d::Identity());
  const auto unchanged = [&, cov = kf.cov()] {
    return kf.mean() == Vector2d(1, 2) && kf.cov() == cov && kf.loglik() == 0;
  };

  CHECK(kf.update({0, INFINITY}) == Status::invalid_input && unchanged());
  CHECK(kf.update({0, 1e200}) == Status::overflow && unchanged());
  CHECK(kf.update({1, 22}, 9) == Status::rejected && std::abs(kf.nis() - 100) < 1e-9 &&
        unchanged());
  CHECK(kf.reset({0, 0}, -Matrix2d::Identity()) == Status::invalid_input && unchanged());

  model.F *= 1e200;
  CHECK(kf.set_model(model) == Status::ok && kf.predict() == Status::overflow && unchanged());

  model.H << 1, 0, 1, 0;
  model.R.setZero();
  CHECK(kf.set_model(model) == Status::ok);
  CHECK(kf.update({5, 6}) ==
            (form == Form::information ? Status::singular : Status::contradiction) &&
        unchanged());

  model.R << 1, 2, 2, 1;
  CHECK(kf.set_model(model) == Status::invalid_input && kf.status() == Status::ok);
  kalmix::KalmanFilter<double, 2, 2, form> broken(model, {1, 2}, Matrix2d::Identity());
  CHECK(broken.status() == Status::invalid_input && broken.predict() == Status::invalid_input);
}

void constant_gain_failures() {
  kalmix::Model<double, 2, 2> model;
  model.H.setIdentity();
  kalmix::ConstantGainFilter<double, 2, 2> kf(model, Matrix2d::Identity() / 2, {1, 2});
  CHECK(kf.update({0, INFINITY}) == Status::invalid_input && kf.mean() == Vector2d(1, 2));
  CHECK(kf.update({NAN, 4}) == Status::ok && kf.mean() == Vector2d(1, 3));
}

int main() {
  failures<Form::covariance>();
  failures<Form::joseph>();
  failures<Form::information>();
  failures<Form::sqrt>();
  constant_gain_failures();
  return verdict();
}
