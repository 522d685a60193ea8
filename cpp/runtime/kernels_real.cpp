#include "kalmix/detail/fit/structural.hpp"
#include "kalmix/detail/online/window_smoother.hpp"
#include "runtime/checks.hpp"
#include "runtime/kernels_general.hpp"

template class kalmix::detail::Stream<double>;
template class kalmix::detail::Discretizer<double>;

namespace kalmix::runtime {

std::unique_ptr<FastPhase<double>> make_fast_phase(const Task<double>& task, FormName form) {
  if (form == FormName::covariance) return sized_for(task.problem.n).fast_phase(task);
  return make_general<FastPhase<double>, FastPhaseIn, double>(task, form);
}

std::unique_ptr<Stepper<double>> make_stepper(const StreamModel<double>& model, FormName form) {
  if (form == FormName::covariance) return sized_for(model.n).stepper(model);
  if (form == FormName::sqrt) return std::make_unique<StepperIn<DiffuseForm<double>>>(model);
  return make_general<Stepper<double>, StepperIn, double>(model, form);
}

bool is_covariance(const double* A, Index n) {
  const ConstRowMajorMap<double> matrix(A, n, n);
  Ldl<double> factor;
  return matrix == matrix.transpose() &&
         find_flaw(factor, matrix, tolerance::covariance<double>) == Flaw::none;
}

bool accept_covariance(double* A, Index n, Ldl<double>& factor) {
  return symmetrize_covariance(A, n, tolerance::covariance<double>, factor) == Flaw::none;
}

std::unique_ptr<Objective> make_objective(const Problem<double>& base, Recipe recipe) {
  return std::make_unique<StructuralObjective>(base, std::move(recipe),
                                               FastPhaseMaker<double>{make_fast_phase});
}

std::unique_ptr<FixedLag> make_fixed_lag(const StreamModel<double>& model, bool predict_first,
                                         Index lag, FormName form) {
  return std::make_unique<WindowSmoother>(model, predict_first, lag, form,
                                          FastPhaseMaker<double>{make_fast_phase});
}

template Flaw symmetrize_covariance(double*, Index, double, Ldl<double>&);
template void run_batch(const Problem<double>&, Job, FormName, const Outputs<double>&, int);
template int solve_algebraic(const RiccatiEquation<double>&, double*);
template Index solve_flow(Index, const double*, const double*, const double*, const double*, Index,
                          double*);

}  // namespace kalmix::runtime
