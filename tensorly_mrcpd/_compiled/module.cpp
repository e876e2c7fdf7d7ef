// The Python interface, which checks every argument. `_kernel.pyi` describes it.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <chrono>
#include <list>
#include <stdexcept>
#include <string>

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
            "The parts and the mask must be matrices of float32 or float64.");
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

std::vector<size_t> sizes_in(PyObject* tuple) {
  std::vector<size_t> sizes;
  for (Py_ssize_t at = 0; at < PyTuple_Size(tuple); ++at) {
    sizes.push_back(PyLong_AsSize_t(PyTuple_GetItem(tuple, at)));
    if (PyErr_Occurred()) throw PythonError();
  }
  return sizes;
}

Operand operand_of(PyObject* shape, size_t cut) {
  Operand operand{sizes_in(shape), cut, 1, {}, {}};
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

void read_mask(Packed& packed, PyObject* weights) {
  Operand& mask = packed.tensor.mask;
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

PyObject* pack(PyObject* arguments) {
  PyObject *parts, *shape, *weights, *mask_shape;
  Py_ssize_t cut;
  double scale;
  const char* name;
  if (!PyArg_ParseTuple(arguments, "O!O!nOO!ds", &PyTuple_Type, &parts, &PyTuple_Type, &shape, &cut,
                        &weights, &PyTuple_Type, &mask_shape, &scale, &name)) {
    return nullptr;
  }
  std::unique_ptr<Packed> packed(
      new Packed{instruction_set(name), {operand_of(shape, cut), operand_of(mask_shape, cut)}, {}});
  auto& [values, mask] = packed->tensor;
  require(std::equal(mask.shape.begin(), mask.shape.end(), values.shape.begin(), values.shape.end(),
                     [](size_t own, size_t whole) { return own == 1 || own == whole; }),
          "Each of the mask's sizes must be the tensor's, or 1.");
  values.scale = scale;
  read_values(*packed, parts);
  read_mask(*packed, weights);
  PyObject* capsule = PyCapsule_New(packed.get(), kCapsule, [](PyObject* own) {
    delete static_cast<Packed*>(PyCapsule_GetPointer(own, kCapsule));
  });
  if (capsule) packed.release();
  return capsule;
}

// Lets other threads run, and takes the lock back now and then, to let Ctrl-C through.
class WithoutLock {
 public:
  ~WithoutLock() { PyEval_RestoreThread(thread_); }

  bool is_interrupted() {
    if (Clock::now() - checked_ < kBetweenSignalChecks) return false;
    PyEval_RestoreThread(thread_);
    const bool has_raised = PyErr_CheckSignals();
    thread_ = PyEval_SaveThread(), checked_ = Clock::now();
    return has_raised;
  }

 private:
  using Clock = std::chrono::steady_clock;
  PyThreadState* thread_ = PyEval_SaveThread();
  Clock::time_point checked_ = Clock::now();
};

std::vector<int> roles_in(PyObject* tuple, size_t order) {
  const std::vector<size_t> roles = sizes_in(tuple);
  require(roles.size() == order && *std::max_element(roles.begin(), roles.end()) <= kFixed,
          "Each mode needs a role: 0 for free, 1 for nonnegative or 2 for fixed.");
  require(*std::min_element(roles.begin(), roles.end()) < kFixed, "Every mode is fixed.");
  return {roles.begin(), roles.end()};
}

bool run_unlocked(const Packed& packed, Job& job) {
  WithoutLock lock;
  [[maybe_unused]] WithoutSubnormals flushing;
  job.is_interrupted = [&] { return lock.is_interrupted(); };
  return packed.instructions.descend(packed.tensor, job);
}

PyObject* descend(PyObject* arguments) {
  PyObject *capsule, *factors, *previous, *states, *roles, *scales = Py_None;
  Py_ssize_t n_sweeps, span, scaled_mode = 0;
  Job job{};
  Rules& rules = job.rules;
  Stop& stop = job.stop;
  if (!PyArg_ParseTuple(arguments, "OOOO(O!ddpdd)(nndddd)|nO", &capsule, &factors, &previous,
                        &states, &PyTuple_Type, &roles, &rules.ridge, &rules.stride,
                        &rules.balances, &rules.energy, &rules.least_error, &n_sweeps, &span,
                        &stop.flat, &stop.horizon, &stop.target, &stop.change, &scaled_mode,
                        &scales)) {
    return nullptr;
  }
  const auto* packed = static_cast<const Packed*>(PyCapsule_GetPointer(capsule, kCapsule));
  if (!packed) return nullptr;
  const std::vector<size_t>& shape = packed->tensor.values.shape;
  rules.roles = roles_in(roles, shape.size());
  require(n_sweeps >= 0 && span > 0, "n_sweeps must not be negative, and span must be positive.");
  require(size_t(scaled_mode) < shape.size(), "The scaled mode is not one of the tensor's.");
  stop.n_sweeps = n_sweeps, stop.span = span, job.scaled_mode = scaled_mode;

  const int in_place = PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE;
  const Buffer now(factors, in_place), before(previous, in_place), state(states, in_place);
  const char* wrong = "The factors must be float64, of shape (models, rank, sum of the sizes).";
  require(now.view.ndim == 3, wrong);
  job.n_models = now.view.shape[0], job.rank = now.view.shape[1];
  require(0 < job.rank && job.rank <= kMaxRank, "The rank must be from 1 to 1024.");
  const size_t n_rows = std::accumulate(shape.begin(), shape.end(), size_t(0));
  job.factors = now.doubles({job.n_models, job.rank, n_rows}, wrong);
  job.previous = before.doubles({job.n_models, job.rank, n_rows}, wrong);
  job.states = reinterpret_cast<State*>(state.doubles(
      {job.n_models, sizeof(State) / sizeof(double)}, "The states must be float64, (models, 6)."));
  std::optional<Buffer> scaling;
  if (scales != Py_None) {
    job.scales = scaling.emplace(scales, PyBUF_C_CONTIGUOUS).doubles(
        {job.n_models, shape[scaled_mode]}, "The scales must be float64, (models, size).");
  }
  return run_unlocked(*packed, job) ? Py_NewRef(Py_None) : nullptr;
}

PyObject* names_of_instruction_sets(PyObject*) {
  const std::vector<InstructionSet> found = instruction_sets();
  PyObject* names = PyTuple_New(found.size());
  for (size_t at = 0; names && at < found.size(); ++at) {
    PyObject* name = PyUnicode_FromString(found[at].name);
    if (!name || PyTuple_SetItem(names, at, name)) Py_CLEAR(names);
  }
  return names;
}

template <PyObject* (*kFunction)(PyObject*)>
PyObject* translating_errors(PyObject*, PyObject* arguments) {
  try {
    return kFunction(arguments);
  } catch (const PythonError&) {
    return nullptr;
  } catch (const std::invalid_argument& error) {
    return PyErr_Format(PyExc_ValueError, "%s", error.what());
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

PyMethodDef functions[] = {
    {"pack", translating_errors<pack>, METH_VARARGS, nullptr},
    {"descend", translating_errors<descend>, METH_VARARGS, nullptr},
    {"instruction_sets", translating_errors<names_of_instruction_sets>, METH_NOARGS, nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernel", nullptr, 0, functions, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__kernel() { return PyModuleDef_Init(&definition); }
