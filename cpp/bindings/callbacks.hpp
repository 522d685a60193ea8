// A user's function as the core calls it: through Python, or by the address of a compiled one.
#pragma once

#include "numbers.hpp"
#include "runtime/gil.hpp"
#include "runtime/nonlinear.hpp"

namespace kalmix::bindings {

/// A new array with a copy of `rows` rows, or with no `rows` of one vector.
inline py::object array_of(const double* from, Index columns, Index rows = -1) {
  auto& api = py::detail::npy_api::get();
  Py_intptr_t shape[] = {rows, columns};
  auto array = py::reinterpret_steal<py::object>(
      api.PyArray_NewFromDescr_(ndarray_type(), Py_NewRef(float64_dtype()), rows < 0 ? 1 : 2,
                                shape + (rows < 0), nullptr, nullptr, 0, nullptr));
  if (!array) throw py::error_already_set();
  if (from)
    std::copy_n(from, columns * std::abs(rows),
                reinterpret_cast<double*>(py::detail::array_proxy(array.ptr())->data));
  return array;
}

inline double* data_of(const py::object& array) {
  return reinterpret_cast<double*>(py::detail::array_proxy(array.ptr())->data);
}

/// The sizes of a function's arguments and of its value, which is a vector unless `is_jacobian`.
struct Signature {
  Index n, k, controls = 0;
  bool is_jacobian = false;
};

/// `callback` is the Python layer's `Callback`. What goes wrong is left in `failures`.
class PythonFunction final : public Function {
 public:
  PythonFunction(py::handle callback, Signature sizes, py::handle failures,
                 py::tuple extra = py::tuple())
      : callback_(callback), failures_(failures), extra_(std::move(extra)), sizes_(sizes) {
    const Fields fields(callback);
    function_ = fields["function"], vectorized_ = fields["vectorized"].ptr() == Py_True;
  }

  bool operator()(double* points, Index count, double* values) override {
    const Index size = sizes_.k * (sizes_.is_jacobian ? sizes_.n : 1);
    if (vectorized_) return call(array_of(points, sizes_.n, count), count, values);
    for (Index c = 0; c < count; ++c) {
      if (!call(array_of(points + c * sizes_.n, sizes_.n), -1, values + c * size)) return false;
    }
    return true;
  }

 private:
  /// `count` is that of the points, or -1 for a single one.
  bool call(const py::object& x, Index count, double* values) {
    const py::object control = u ? array_of(u, sizes_.controls) : py::object();
    const py::object step = dt ? py::object(py::float_(*dt)) : py::object();
    PyObject* arguments[3] = {x.ptr()};
    std::size_t given = 1;
    for (PyObject* each : {control.ptr(), step.ptr()}) {
      if (each) arguments[given++] = each;
    }
    py::object copy;  // The function may change a control, and the next point needs it as it was.
    for (Py_ssize_t k = 0; k < PyTuple_GET_SIZE(extra_.ptr()) && given < 3; ++k) {
      py::handle each = PyTuple_GET_ITEM(extra_.ptr(), k);
      if (k == 0 && Py_TYPE(each.ptr()) == ndarray_type()) each = copy = each.attr("copy")();
      arguments[given++] = each.ptr();
    }
    PyObject* returned = nullptr;
    parked_at_exit([&] {
      if (PyErr_CheckSignals() == 0)
        returned = PyObject_Vectorcall(function_.ptr(), arguments, given, nullptr);
    });
    if (!returned) return failed();
    const auto value = py::reinterpret_steal<py::object>(returned);
    const Index rows = sizes_.is_jacobian ? sizes_.k : count,
                columns = sizes_.is_jacobian ? sizes_.n : sizes_.k;
    const Index size = std::abs(rows) * columns;
    Index length = rows < 0 ? columns : rows;
    if (const double* plain = plain_array(value, length, columns, rows < 0 ? 1 : 2))
      return std::copy_n(plain, size, values), true;
    if (rows < 0 ? numbers_.read_vector(returned, columns)
                 : numbers_.read_rows(returned, columns, false) == rows) {
      std::copy_n(numbers_.data(), size, values);
    } else if (!read_slowly(value, rows, columns, values)) {
      return false;
    }
    if (KALMIX_UNLIKELY(!are_finite(values, size))) note(array_of(values, columns, rows));
    return true;
  }

  void note(py::handle failure) { failures_.attr("clear")(), failures_.attr("append")(failure); }

  KALMIX_COLD bool read_slowly(const py::object& value, Index rows, Index columns, double* values) {
    const py::tuple shape =
        rows < 0 ? py::tuple(py::make_tuple(columns)) : py::tuple(py::make_tuple(rows, columns));
    const py::object read = callback_.attr("read");
    const auto flat = py::reinterpret_steal<py::object>(
        PyObject_CallFunctionObjArgs(read.ptr(), value.ptr(), shape.ptr(), nullptr));
    if (!flat) return failed();
    const Index size = std::abs(rows) * columns;
    return std::copy_n(required<const double>(flat, "a function's value", {size}), size, values),
           true;
  }

  /// Keeps an ordinary exception. Any other, such as KeyboardInterrupt, ends the run.
  KALMIX_COLD bool failed() {
    if (!PyErr_ExceptionMatches(PyExc_Exception)) throw py::error_already_set();
    const py::error_already_set error;
    if (error.trace()) PyException_SetTraceback(error.value().ptr(), error.trace().ptr());
    note(error.value());
    return false;
  }

  py::handle callback_, failures_;
  py::object function_;
  py::tuple extra_;  ///< Arguments that follow the state.
  Signature sizes_;
  bool vectorized_;
  Numbers numbers_;
};

/// A C function that does all the points, and returns 0 if it has.
class CompiledFunction final : public Function {
 public:
  using Address = int (*)(double* points, std::int64_t count, const double* u, double dt,
                          double* values);

  explicit CompiledFunction(std::uintptr_t address)
      : address_(reinterpret_cast<Address>(address)) {}

  bool operator()(double* points, Index count, double* values) override {
    return address_(points, count, u, dt ? *dt : 0, values) == 0;
  }

 private:
  Address address_;
};

}  // namespace kalmix::bindings
