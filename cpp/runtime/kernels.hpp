// The compiled kernels, chosen by size.
#pragma once

#include "kalmix/detail/fast/lane_group.hpp"
#include "kalmix/detail/forms/covariance.hpp"
#include "kalmix/detail/online/stepper_in.hpp"
#include "runtime/entry.hpp"

namespace kalmix::runtime {

/// The covariance form of real numbers at one size.
struct Sized {
  std::unique_ptr<FastPhase<double>> (*fast_phase)(const Task<double>&);
  std::unique_ptr<Stepper<double>> (*stepper)(const StreamModel<double>&);
};

template <class Space>
Sized sized() {
  using Form = CovarianceForm<Space>;
  return {[](const Task<double>& task) -> std::unique_ptr<FastPhase<double>> {
            return std::make_unique<FastPhaseIn<Form>>(task);
          },
          [](const StreamModel<double>& model) -> std::unique_ptr<Stepper<double>> {
            return std::make_unique<StepperIn<Form>>(model);
          }};
}

Sized sized_up_to_4(Index n);
Sized sized_above_4(Index n);
inline Sized sized_for(Index n) { return n <= 4 ? sized_up_to_4(n) : sized_above_4(n); }

/// Null if there is no such kernel for the problem's size.
std::unique_ptr<GroupPhase> make_own_gaps(const Task<double>& task);
std::unique_ptr<GroupPhase> make_shared_gains(const Task<double>& task, Solver<double>& leader);

std::unique_ptr<FastPhase<double>> make_axes_phase(const Task<double>& task);
std::unique_ptr<FastPhase<double>> make_fast_phase(const Task<double>& task, FormName form);
std::unique_ptr<FastPhase<Complex>> make_fast_phase(const Task<Complex>& task, FormName form);

}  // namespace kalmix::runtime
