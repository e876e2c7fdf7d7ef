// The Python interface, which checks every argument. `_kernel.pyi` describes it.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <chrono>
#include <list>
#include <stdexcept>
#include <string>
#include <thread>

#include "dispatch.hpp"

namespace {

constexpr char kCapsule[] = "tensorly_mrcpd.tensor";
constexpr size_t kMaxOrder = 64, kMaxRank = 1024, kMaxSize = size_t(1) << 31;
// An exception costs as much as so many entries of a product with the whole mask.
constexpr size_t kEntriesPerException = 3;
constexpr std::chrono::milliseconds kBetweenSignalChecks{20};

struct PythonError {};  // The exception is already set.

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

class Buffer {
 public:
  Buffer(PyObject* object, int flags) {
    if (PyObject_GetBuffer(object, &view, flags | PyBUF_FORMAT)) throw PythonError();
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { PyBuffer_Release(&view); }

  // A leading "=" only says that the numbers may not be aligned.
  bool holds(char code) const {
    const std::string format = view.format ? view.format : "B";
    return format == std::string{code} || format == std::string{'=', code};
  }

  double* doubles(std::initializer_list<size_t> shape, const char* message) const {
    require(holds('d') && uintptr_t(view.buf) % alignof(double) == 0, message);
    require(size_t(view.ndim) == shape.size() && std::equal(shape.begin(), shape.end(), view.shape,
            [](size_t wanted, Py_ssize_t found) { return wanted == size_t(found); }), message);
    return static_cast<double*>(view.buf);
  }

  Py_buffer view;
};

// Keeps a caller's matrix alive. It is copied only if a `View` cannot describe it.
class HeldMatrix {
 public:
  explicit HeldMatrix(PyObject* object) : buffer_(object, PyBUF_STRIDES) {
    const Py_buffer& own = buffer_.view;
    require(own.ndim == 2 && own.strides && (buffer_.holds('d') || buffer_.holds('f')),
            "The parts, the bases and the mask must be matrices of float32 or float64.");
    const size_t height = own.shape[0], width = own.shape[1];
    require(height && width && height <= kMaxSize / width, "A matrix is empty or too large.");
    constexpr Py_ssize_t kBytes = sizeof(double);
    const Py_ssize_t down = own.strides[0], on = own.strides[1];
    const bool is_aligned = (uintptr_t(own.buf) | down | on) % kBytes == 0;
    if (buffer_.holds('d') && is_aligned && (down == kBytes || on == kBytes)) {
      view = {static_cast<const double*>(own.buf), {height, width}, {down / kBytes, on / kBytes}};
      return;
    }
    buffer_.holds('d') ? copy<double>(own) : copy<float>(own);
    view = {copy_.data(), {height, width}, {Py_ssize_t(width), 1}};
  }

  View view;

 private:
  template <class Number>
  void copy(const Py_buffer& own) {
    copy_.reserve(own.shape[0] * own.shape[1]);
    for (Py_ssize_t i = 0; i < own.shape[0]; ++i) {
      for (Py_ssize_t j = 0; j < own.shape[1]; ++j) {
        const Py_ssize_t offset = i * own.strides[0] + j * own.strides[1];
        Number entry;
        std::memcpy(&entry, static_cast<const char*>(own.buf) + offset, sizeof entry);
        copy_.push_back(entry);
      }
    }
  }

  Buffer buffer_;
  std::vector<double> copy_;
};

// A call's arguments, which all go by name.
class Keywords {
 public:
  Keywords(PyObject* positional, PyObject* named) : named_(named) {
    if (PyTuple_Size(positional) || !named) fail("Arguments must be given by name%s.", "");
  }

  PyObject* object(const char* name) const {
    PyObject* found = PyDict_GetItemString(named_, name);
    if (!found) fail("The argument %s is missing.", name);
    return found;
  }

  PyObject* tuple(const char* name) const {
    if (!PyTuple_Check(object(name))) fail("%s must be a tuple.", name);
    return object(name);
  }

  double number(const char* name) const { return checked(PyFloat_AsDouble(object(name))); }
  Py_ssize_t integer(const char* name) const {
    return checked(PyNumber_AsSsize_t(object(name), PyExc_OverflowError));
  }
  std::string text(const char* name) const {
    return checked(PyUnicode_AsUTF8AndSize(object(name), nullptr));
  }

  std::vector<size_t> sizes(const char* name) const {
    std::vector<size_t> sizes;
    for (Py_ssize_t at = 0; at < PyTuple_Size(tuple(name)); ++at) {
      sizes.push_back(checked(PyLong_AsSize_t(PyTuple_GetItem(object(name), at))));
    }
    return sizes;
  }

  // It is held for as long as the call lasts.
  const Buffer& array(const char* name, int flags = PyBUF_WRITABLE) {
    return held_.emplace_back(object(name), flags | PyBUF_C_CONTIGUOUS);
  }

 private:
  [[noreturn]] static void fail(const char* format, const char* name) {
    PyErr_Format(PyExc_TypeError, format, name);
    throw PythonError();
  }

  template <class Value>
  static Value checked(Value value) {
    if (PyErr_Occurred()) throw PythonError();
    return value;
  }

  PyObject* named_;
  std::list<Buffer> held_;
};

Operand operand_of(const std::vector<size_t>& shape, size_t cut) {
  Operand operand{shape, cut, 1, {}, {}};
  require(0 < cut && cut < operand.shape.size() && operand.shape.size() <= kMaxOrder,
          "Each side needs a mode, and there may be 64 in all.");
  size_t sizes[2] = {1, 1};
  for (size_t mode = 0; mode < operand.shape.size(); ++mode) {
    size_t &total = sizes[operand.side_of(mode)], size = operand.shape[mode];
    require(size && size <= kMaxSize / total, "A side is empty or too large.");
    total *= size;
  }
  return operand;
}

struct Packed {
  InstructionSet instructions;
  Tensor tensor;
  std::list<HeldMatrix> held;
};

void read_values(Packed& packed, PyObject* parts) {
  Operand& values = packed.tensor.values;
  const Py_ssize_t n_parts = PyTuple_Size(parts);
  require(n_parts == 1 || n_parts == 2, "The tensor must be one matrix, or the product of two.");
  size_t depth = values.size_from(0);
  for (Py_ssize_t at = 0; at < n_parts; ++at) {
    values.parts.push_back(packed.held.emplace_back(PyTuple_GetItem(parts, at)).view);
    require(values.parts.back().size[0] == depth, "The parts do not match the shape.");
    depth = values.parts.back().size[1];
  }
  require(depth == values.size_from(values.cut), "The parts do not match the shape.");
}

void read_bases(Packed& packed, PyObject* bases) {
  Tensor& tensor = packed.tensor;
  tensor.shape = tensor.values.shape;
  require(size_t(PyTuple_Size(bases)) == tensor.shape.size(), "Each mode needs a basis, or None.");
  tensor.bases.resize(tensor.shape.size());
  for (size_t mode = 0; mode < tensor.shape.size(); ++mode) {
    PyObject* rows = PyTuple_GetItem(bases, mode);
    if (rows == Py_None) continue;
    const View basis = tensor.bases[mode].emplace(packed.held.emplace_back(rows).view);
    require(basis.size[0] == tensor.shape[mode], "A basis does not match the shape.");
    tensor.shape[mode] = basis.size[1];
  }
}

void read_mask(Packed& packed, PyObject* weights) {
  Operand& mask = packed.tensor.mask;
  const std::vector<size_t>& shape = packed.tensor.shape;
  require(std::equal(mask.shape.begin(), mask.shape.end(), shape.begin(), shape.end(),
                     [](size_t own, size_t whole) { return own == 1 || own == whole; }),
          "Each of the mask's sizes must be the tensor's, or 1.");
  const View matrix = packed.held.emplace_back(weights).view;
  const size_t height = matrix.size[0], width = matrix.size[1];
  require(height == mask.size_from(0) && width == mask.size_from(mask.cut),
          "The mask does not match its shape.");
  mask.parts.push_back(matrix);
  mask.exceptions.emplace(width > height ? matrix.transposed() : matrix, width > height);
  if (kEntriesPerException * mask.exceptions->columns.size() >= height * width) {
    mask.exceptions.reset();
  }
}

InstructionSet instruction_set(const std::string& name) {
  for (const InstructionSet& one : instruction_sets()) {
    if (one.name == name) return one;
  }
  throw std::invalid_argument("This processor has no instruction set " + name + ".");
}

PyObject* pack(Keywords& given) {
  const size_t cut = given.integer("cut");
  auto packed = std::make_unique<Packed>();
  packed->instructions = instruction_set(given.text("instruction_set"));
  packed->tensor.values = operand_of(given.sizes("shape"), cut);
  packed->tensor.mask = operand_of(given.sizes("mask_shape"), cut);
  packed->tensor.values.scale = given.number("scale");
  read_values(*packed, given.tuple("parts"));
  read_bases(*packed, given.tuple("bases"));
  read_mask(*packed, given.object("mask"));
  PyObject* capsule = PyCapsule_New(packed.get(), kCapsule, [](PyObject* own) {
    delete static_cast<Packed*>(PyCapsule_GetPointer(own, kCapsule));
  });
  if (capsule) packed.release();
  return capsule;
}

// Lets other threads run, and takes the lock back now and then, to let Ctrl-C through. A worker's
// thread gets no signals, and would wait long for the lock, so it watches a flag instead.
class WithoutLock {
 public:
  explicit WithoutLock(const char* cancelled) : cancelled_(cancelled) {}
  ~WithoutLock() { take_back(); }

  bool is_interrupted() {
    if (cancelled_) return __atomic_load_n(cancelled_, __ATOMIC_RELAXED);
    if (Clock::now() - checked_ < kBetweenSignalChecks) return false;
    take_back();
    const bool has_raised = PyErr_CheckSignals();
    thread_ = PyEval_SaveThread(), checked_ = Clock::now();
    return has_raised;
  }

 private:
  using Clock = std::chrono::steady_clock;

  // An interpreter that is exiting ends the thread here, by unwinding its stack. That would
  // release buffers without the lock, and abort. So the thread waits for the process to end.
  void take_back() {
    try {
      PyEval_RestoreThread(thread_);
    } catch (...) {
      while (true) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  }

  const char* cancelled_;
  PyThreadState* thread_ = PyEval_SaveThread();
  Clock::time_point checked_ = Clock::now();
};

Rules rules_in(const Keywords& given, size_t order) {
  const std::vector<size_t> roles = given.sizes("roles");
  require(roles.size() == order && *std::max_element(roles.begin(), roles.end()) <= kFixed,
          "Each mode needs a role: 0 for free, 1 for nonnegative or 2 for fixed.");
  require(*std::min_element(roles.begin(), roles.end()) < kFixed, "Every mode is fixed.");
  return {{roles.begin(), roles.end()}, given.number("relaxation"), given.number("balances") != 0,
          given.number("energy"), given.number("rounding")};
}

Stop stop_in(const Keywords& given) {
  const Py_ssize_t n_sweeps = given.integer("n_sweeps"), span = given.integer("span");
  require(n_sweeps >= 0 && span > 0, "n_sweeps must not be negative, and span must be positive.");
  return {size_t(n_sweeps), size_t(span), given.number("flat"), given.number("horizon"),
          given.number("target"), given.number("distance"), given.number("gain"),
          given.number("squared_error"), given.number("degeneracy")};
}

States states_in(Keywords& given, size_t n_models) {
  const auto column = [&](const char* name, int flags = PyBUF_WRITABLE) {
    return given.array(name, flags).doubles({n_models}, "The states must be float64, (models,).");
  };
  return {column("ridges", 0), column("squared_errors"), column("objectives"), column("streaks"),
          column("conditions"), column("changes"), column("n_made"), column("has_stopped")};
}

void read_models(Keywords& given, const Tensor& tensor, Job& job) {
  const Buffer& now = given.array("factors");
  const char* wrong = "The factors must be float64, of shape (models, rank, sum of the sizes).";
  require(now.view.ndim == 3, wrong);
  job.n_models = now.view.shape[0], job.rank = now.view.shape[1];
  require(0 < job.rank && job.rank <= kMaxRank, "The rank must be from 1 to 1024.");
  const size_t n_rows = std::accumulate(tensor.shape.begin(), tensor.shape.end(), size_t(0));
  job.factors = now.doubles({job.n_models, job.rank, n_rows}, wrong);
  job.previous = given.array("previous").doubles({job.n_models, job.rank, n_rows}, wrong);
}

void read_scales(Keywords& given, const Tensor& tensor, Job& job) {
  job.scaled_mode = given.integer("scaled_mode");
  require(job.scaled_mode < tensor.shape.size(), "The scaled mode is not one of the tensor's.");
  if (given.object("scales") == Py_None) return;
  require(!tensor.bases[job.scaled_mode], "The scaled mode cannot have a basis.");
  job.scales = given.array("scales", 0).doubles({job.n_models, tensor.shape[job.scaled_mode]},
                                                "The scales must be float64, (models, size).");
}

const char* flag_in(Keywords& given) {
  if (given.object("cancelled") == Py_None) return nullptr;
  const Py_buffer& flag = given.array("cancelled", 0).view;
  require(flag.len == 1, "cancelled must be one byte, or None.");
  return static_cast<const char*>(flag.buf);
}

Outcome run_unlocked(const Packed& packed, Job& job, const char* cancelled) {
  WithoutLock lock(cancelled);
  [[maybe_unused]] WithoutSubnormals flushing;
  job.is_interrupted = [&] { return lock.is_interrupted(); };
  return packed.instructions.descend(packed.tensor, job);
}

PyObject* descend(Keywords& given) {
  const auto* packed = static_cast<Packed*>(PyCapsule_GetPointer(given.object("tensor"), kCapsule));
  if (!packed) return nullptr;
  Job job{};
  job.rules = rules_in(given, packed->tensor.shape.size());
  job.stop = stop_in(given);
  read_models(given, packed->tensor, job);
  read_scales(given, packed->tensor, job);
  job.states = states_in(given, job.n_models);
  const Outcome outcome = run_unlocked(*packed, job, flag_in(given));
  if (outcome != Outcome::kInterrupted) return PyBool_FromLong(outcome == Outcome::kTooExact);
  if (!PyErr_Occurred()) PyErr_SetNone(PyExc_KeyboardInterrupt);
  return nullptr;
}

PyObject* names_of_instruction_sets(PyObject*, PyObject*) {
  const std::vector<InstructionSet> found = instruction_sets();
  PyObject* names = PyTuple_New(found.size());
  for (size_t at = 0; names && at < found.size(); ++at) {
    PyObject* name = PyUnicode_FromString(found[at].name);
    if (!name || PyTuple_SetItem(names, at, name)) Py_CLEAR(names);
  }
  return names;
}

template <PyObject* (*kFunction)(Keywords&)>
PyObject* translating_errors(PyObject*, PyObject* positional, PyObject* named) {
  try {
    Keywords given(positional, named);
    return kFunction(given);
  } catch (const PythonError&) {
    return nullptr;
  } catch (const std::invalid_argument& error) {
    return PyErr_Format(PyExc_ValueError, "%s", error.what());
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

// Python's table has one type for all kinds of function, and its flags tell them apart.
PyMethodDef with_keywords(const char* name, PyCFunctionWithKeywords function) {
  const auto untyped = reinterpret_cast<void (*)()>(function);
  return {name, reinterpret_cast<PyCFunction>(untyped), METH_VARARGS | METH_KEYWORDS, nullptr};
}

PyMethodDef functions[] = {
    with_keywords("pack", translating_errors<pack>),
    with_keywords("descend", translating_errors<descend>),
    {"instruction_sets", names_of_instruction_sets, METH_NOARGS, nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernel", nullptr, 0, functions, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__kernel() { return PyModuleDef_Init(&definition); }
