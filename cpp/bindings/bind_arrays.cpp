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

py::object plain_model(py::handle F, py::handle H, py::handle Q, py::handle R, py::handle x0,
                       py::handle P0) {
  Index n = -1, m = -1;
  const double *f = plain_array(F, n, n), *h = f ? plain_array(H, m, n) : nullptr;
  const double *q = h ? plain_array(Q, n, n) : nullptr, *r = q ? plain_array(R, m, m) : nullptr;
  if (!r || !is_covariance(q, n) || !is_covariance(r, m)) return py::none();
  const double *x = plain_array(x0, n, n, 1), *P = plain_array(P0, n, n);
  if ((!x && !x0.is_none()) || (P ? !is_covariance(P, n) : !P0.is_none())) return py::none();
  const auto copied = [](const double* from, std::vector<py::ssize_t> shape) {
    py::array_t<double> array(std::move(shape));
    from ? std::copy_n(from, array.size(), array.mutable_data())
         : std::fill_n(array.mutable_data(), array.size(), 0.0);
    return array;
  };
  return py::make_tuple(copied(f, {n, n}), copied(h, {m, n}), copied(q, {n, n}), copied(r, {m, m}),
                        copied(x, {n}), copied(P, {n, n}));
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
  module.def("plain_model", plain_model);
  module.def("all_finite", all_finite);
  module.def("symmetrize", symmetrize);
  module.def("take_roots", take_roots);
  module.def("same_gaps", same_gaps);
}

}  // namespace kalmix::bindings
