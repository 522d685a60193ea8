// Checks of the caller's arrays, which NumPy would spend most of a short call on.
#include "arrays.hpp"

namespace kalmix::bindings {
namespace {

/// The entries of a C-contiguous array.
template <class Entry>
std::pair<Entry*, Index> entries(const py::object& object) {
  if (!py::isinstance<py::array_t<std::remove_const_t<Entry>, py::array::c_style>>(object)) {
    refuse("the array", "is not a dense array of the right type");
  }
  auto array = py::reinterpret_borrow<py::array>(object);
  if (!std::is_const_v<Entry> && !array.writeable()) refuse("the array", "is read-only");
  return {static_cast<Entry*>(const_cast<void*>(array.data())), array.size()};
}

Index square_size(const py::object& array) {
  const Index n = extent(array, 1, "the matrix");
  if (extent(array, 2, "the matrix") != n) refuse("the matrix", "is not square");
  return n;
}

bool all_finite(const py::object& array) {
  return with_scalar(array, [&](auto zero) {
    const auto [data, size] = entries<const decltype(zero)>(array);
    return std::all_of(data, data + size, [](const auto& entry) { return is_finite(entry); });
  });
}

py::object symmetrize(const py::object& array, double tolerance) {
  return with_scalar(array, [&](auto zero) -> py::object {
    using Scalar = decltype(zero);
    const Index n = square_size(array);
    const auto [data, size] = entries<Scalar>(array);
    Ldl<Scalar> factor;
    for (Index at = 0; at < size; at += n * n) {
      RowMajorMap<Scalar> A(data + at, n, n);
      if (const Flaw flaw = find_flaw(factor, A, tolerance); flaw != Flaw::none) {
        return py::make_tuple(at / (n * n), static_cast<int>(flaw));
      }
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < i; ++j)
          A(j, i) = conjugate(A(i, j) += (conjugate(A(j, i)) - A(i, j)) / 2.0);
        A(i, i) = real_part(A(i, i));
      }
    }
    return py::none();
  });
}

void take_roots(const py::object& array) {
  with_scalar(array, [&](auto zero) {
    using Scalar = decltype(zero);
    const Index n = square_size(array);
    const auto [data, size] = entries<Scalar>(array);
    Ldl<Scalar> factor;
    for (Index at = 0; at < size; at += n * n) {
      RowMajorMap<Scalar> A(data + at, n, n);
      factor.compute(n, A).root(A);
    }
  });
}

template <class Scalar>
bool same_nans(const Scalar* a, const Scalar* b, Index size) {
  Index i = 0;
  if constexpr (!is_complex<Scalar>) {
    const auto present = [](const double* from) {
      return Lanes::of(Lanes::Ops::load(from)).if_present(1);
    };
    Lanes differences = 0;
    for (; i + Lanes::count <= size; i += Lanes::count) {
      const Lanes difference = present(a + i) - present(b + i);
      differences += difference * difference;
    }
    if (Lanes::Ops::sum(differences.pack) != 0) return false;
  }
  return std::equal(a + i, a + size, b + i,
                    [](Scalar x, Scalar y) { return is_nan(x) == is_nan(y); });
}

bool same_gaps(const py::object& array) {
  return with_scalar(array, [&](auto zero) {
    using Scalar = decltype(zero);
    const Index m = extent(array, 1, "z"), steps = extent(array, 2, "z"),
                series = extent(array, 3, "z");
    const auto z = blocks<const Scalar>(array, "z", series, steps, {m});
    const bool dense = z.time_stride == m;
    const Index runs = dense ? 1 : steps, length = dense ? steps * m : m;
    for (Index s = 1; s < series; ++s) {
      for (Index t = 0; t < runs; ++t) {
        if (!same_nans(z.at(0, t), z.at(s, t), length)) return false;
      }
    }
    return true;
  });
}

}  // namespace

void bind_arrays(py::module_& module) {
  module.def("all_finite", all_finite);
  module.def("symmetrize", symmetrize);
  module.def("take_roots", take_roots);
  module.def("same_gaps", same_gaps);
}

}  // namespace kalmix::bindings
