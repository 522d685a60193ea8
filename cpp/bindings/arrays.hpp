// NumPy arrays as Blocks. The Python layer has put everything in normal form, but every size is
// checked again here, so that no call and no damaged pickle can reach outside an array.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <initializer_list>
#include <string>

#include "fields.hpp"
#include "runtime/checks.hpp"
#include "runtime/entry.hpp"

namespace kalmix::bindings {

namespace py = pybind11;
using namespace kalmix::runtime;

using Shape = std::initializer_list<Index>;

/// The number of steps of an array that has no time axis.
inline constexpr Index untimed = -1;

[[noreturn]] inline void refuse(const char* name, const char* why) {
  throw py::value_error(std::string("kalmix extension: ") + name + " " + why);
}

inline PyTypeObject* ndarray_type() {
  static PyTypeObject* const type = Py_TYPE(py::array_t<double>(1).ptr());
  return type;
}

inline PyObject* float64_dtype() {
  static PyObject* const dtype = py::dtype::of<double>().release().ptr();
  return dtype;
}

/// NumPy's number for the type of an array's entries, or -1 if their bytes are in another order.
/// Equal types need not be the same object: an unpickled array has its own.
inline int native_type(const py::array& array) {
  const py::dtype type = array.dtype();
  return type.byteorder() == (PY_LITTLE_ENDIAN ? '>' : '<') ? -1 : type.num();
}

/// The subclass of ndarray in which a filter hands out its state, once it has been installed.
inline PyTypeObject* state_copy_type = nullptr;

/// A read-only array with one or two axes of length n, to be filled. pybind11's constructors would
/// take as long as a filter's step.
template <class Scalar>
struct NewArray {
  py::object object;
  Scalar* data;

  NewArray(Index n, int axes, PyTypeObject* array_type = ndarray_type()) {
    auto& api = py::detail::npy_api::get();
    Py_intptr_t shape[] = {n, n};
    PyObject* type =
        is_complex<Scalar> ? py::dtype::of<Scalar>().release().ptr() : Py_NewRef(float64_dtype());
    object = py::reinterpret_steal<py::object>(
        api.PyArray_NewFromDescr_(array_type, type, axes, shape, nullptr, nullptr, 0, nullptr));
    if (!object) throw py::error_already_set();
    auto* fields = py::detail::array_proxy(object.ptr());
    fields->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
    data = reinterpret_cast<Scalar*>(fields->data);
  }
};

inline bool is_form(int number) {
  return number >= 0 && number <= static_cast<int>(FormName::automatic);
}

/// The usual array, which is told without NumPy's comparison of types.
inline bool is_plain_float64(py::handle object) {
  return Py_TYPE(object.ptr()) == ndarray_type() &&
         py::detail::array_proxy(object.ptr())->descr == float64_dtype();
}

template <class Number>
bool holds(py::handle object) {
  return is_plain_float64(object) ? std::is_same_v<Number, double>
                                  : py::isinstance<py::array_t<Number>>(object);
}

inline bool holds_complex(py::handle array) { return holds<Complex>(array); }

/// The length of the axis that is `back` from the end; the last axis is 1.
inline Index extent(py::handle object, Index back, const char* name) {
  if (!py::isinstance<py::array>(object)) refuse(name, "is not an array");
  const auto array = py::reinterpret_borrow<py::array>(object);
  if (array.ndim() < back) refuse(name, "has too few axes");
  return array.shape()[array.ndim() - back];
}

/// An array of dense blocks of shape `core`, or None. Before those axes it may have one for time,
/// unless `steps` is `untimed`, and before that one for the series. An axis of length 1 broadcasts.
template <class Entry>
Blocks<Entry> blocks(py::handle object, const char* name, Index series, Index steps, Shape core) {
  using Number = std::remove_const_t<Entry>;
  constexpr Index size = sizeof(Number);
  if (object.is_none()) return {};
  if (!holds<Number>(object)) refuse(name, "has the wrong type");
  const auto array = py::reinterpret_borrow<py::array>(object);
  if (!std::is_const_v<Entry> && !array.writeable()) refuse(name, "is read-only");
  if (reinterpret_cast<std::uintptr_t>(array.data()) % alignof(Number) != 0)
    refuse(name, "is not aligned");

  Index axis = array.ndim(), dense = size;
  if (axis < static_cast<Index>(core.size())) refuse(name, "has too few axes");
  for (auto length = std::rbegin(core); length != std::rend(core); dense *= *length++) {
    if (array.shape()[--axis] != *length) refuse(name, "has the wrong shape");
    if (*length > 1 && array.size() > 0 && array.strides()[axis] != dense)
      refuse(name, "is not dense");
  }
  const auto stride = [&](Index needed) -> Index {
    if (axis == 0 || array.shape()[--axis] == 1) return 0;
    if (array.shape()[axis] < needed || array.strides()[axis] % size != 0)
      refuse(name, "has the wrong shape");
    if (!std::is_const_v<Entry> && array.size() > 0 && array.strides()[axis] != dense)
      refuse(name, "is not dense");
    dense *= array.shape()[axis];
    return array.strides()[axis] / size;
  };
  Blocks<Entry> result{static_cast<Entry*>(const_cast<void*>(array.data()))};
  if (steps != untimed) result.time_stride = stride(steps);
  result.series_stride = stride(series);
  if (axis != 0) refuse(name, "has too many axes");
  return result;
}

/// One dense block, or null for None.
template <class Entry>
Entry* block(py::handle object, const char* name, Shape shape) {
  return blocks<Entry>(object, name, 1, untimed, shape).data;
}

/// The same, where None will not do.
template <class Entry>
Entry* required(py::handle object, const char* name, Shape shape) {
  if (object.is_none()) refuse(name, "is missing");
  return block<Entry>(object, name, shape);
}

/// The data of a dense, finite float64 array whose first and last axes have these lengths, or
/// null. A number of rows that is -1 is filled in.
inline const double* plain_array(py::handle object, Index& rows, const Index& columns,
                                 int axes = 2) {
  if (Py_TYPE(object.ptr()) != ndarray_type()) return nullptr;
  const auto array = py::reinterpret_borrow<py::array>(object);
  if (array.ndim() != axes || native_type(array) != py::detail::npy_api::NPY_DOUBLE_ ||
      array.size() == 0)
    return nullptr;
  if (!(array.flags() & py::array::c_style) || reinterpret_cast<std::uintptr_t>(array.data()) % 8)
    return nullptr;
  if (rows < 0) rows = array.shape()[0];
  if (array.shape()[0] != rows || array.shape()[axes - 1] != columns) return nullptr;
  const auto* data = static_cast<const double*>(array.data());
  return all_finite(data, array.size()) ? data : nullptr;
}

/// F, H, Q and R, if all four are such arrays and the last two are covariances.
struct PlainSystem {
  Index n = -1, m = -1;
  const double *F, *H = nullptr, *Q = nullptr, *R = nullptr;

  PlainSystem(py::handle f, py::handle h, py::handle q, py::handle r) : F(plain_array(f, n, n)) {
    if (F) H = plain_array(h, m, n);
    if (H) Q = plain_array(q, n, n);
    if (Q) R = plain_array(r, m, m);
  }
  bool valid() const { return R && is_covariance(Q, n) && is_covariance(R, m); }
};

/// Calls `body` with a double or a complex zero, whichever the array holds.
template <class Body>
auto with_scalar(py::handle array, const Body& body) {
  return holds_complex(array) ? body(Complex{}) : body(double{});
}

void bind_arrays(py::module_& module);
void bind_series(py::module_& module);
void bind_stream(py::module_& module);
void bind_fixed_lag(py::module_& module);
void bind_fit(py::module_& module);
void bind_nonlinear(py::module_& module);
void bind_imm(py::module_& module);
void bind_bank(py::module_& module);
void bind_riccati(py::module_& module);

}  // namespace kalmix::bindings
