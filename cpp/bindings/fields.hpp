#pragma once

#include <pybind11/pybind11.h>

#include <cstdint>

namespace kalmix::bindings {

/// Reads a named tuple or a dictionary by name. What it returns is owned by that object.
class Fields {
 public:
  explicit Fields(pybind11::handle object) : object_(object) {
    if (!PyTuple_Check(object.ptr()) && !PyDict_Check(object.ptr()))
      throw pybind11::type_error("kalmix extension: expected a named tuple or a dictionary");
  }

  /// `name` must be a literal, since what is known of it is found again by its address.
  pybind11::object operator[](const char* name) const {
    static Key keys[key_count];
    PyObject* const object = object_.ptr();
    const auto address = [](const void* of) { return reinterpret_cast<std::uintptr_t>(of); };
    Key& key = keys[(address(name) + address(Py_TYPE(object))) % key_count];
    if (key.name != name || key.type != Py_TYPE(object)) key.learn(name, object);
    if (key.place >= 0 && key.place < PyTuple_GET_SIZE(object))
      return pybind11::reinterpret_borrow<pybind11::object>(PyTuple_GET_ITEM(object, key.place));
    return PyDict_Check(object) ? pybind11::object(object_[key.text]) : object_.attr(key.text);
  }

 private:
  /// A prime, and enough that two names seldom share an entry.
  static constexpr std::size_t key_count = 1021;

  /// A name as a Python string, and its place in one type of tuple.
  struct Key {
    const char* name = nullptr;
    pybind11::handle text;
    PyTypeObject* type = nullptr;
    Py_ssize_t place = -1;

    void learn(const char* literal, pybind11::handle object) {
      pybind11::str string(literal);
      const bool named = pybind11::hasattr(object, "_fields") && PyTuple_Check(object.ptr());
      place = named ? object.attr("_fields").attr("index")(string).cast<Py_ssize_t>() : -1;
      text.dec_ref(), Py_XDECREF(type);
      name = literal, text = string.release(), type = Py_TYPE(object.ptr()), Py_INCREF(type);
    }
  };

  pybind11::handle object_;
};

}  // namespace kalmix::bindings
