// The tensor and its mask, as they are read in the thousands of products of a descent.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <optional>
#include <vector>

using std::size_t;

// Zeros at first. Each row is padded to whole vectors, and a spare vector follows the last.
class Matrix {
 public:
  Matrix() = default;
  Matrix(size_t n_rows, size_t width, size_t n_lanes)
      : n_rows(n_rows), width(width), stride((width + n_lanes - 1) / n_lanes * n_lanes) {
    size_t count;
    if (__builtin_mul_overflow(n_rows, stride, &count) || count > SIZE_MAX / 32) {
      throw std::bad_alloc();
    }
    size_t space = (count + n_lanes) * sizeof(double) + kCacheLine;
    memory_.reset(new char[space]());
    void* start = memory_.get();
    values_ = static_cast<double*>(std::align(kCacheLine, space - kCacheLine, start, space));
  }

  double* operator[](size_t row) { return values_ + row * stride; }
  const double* operator[](size_t row) const { return values_ + row * stride; }
  void copy(const Matrix& other) { std::copy_n(other.values_, n_rows * stride, values_); }
  void clear() { std::fill_n(values_, n_rows * stride, 0.0); }

  size_t n_rows = 0, width = 0, stride = 0;

 private:
  static constexpr size_t kCacheLine = 64;
  std::unique_ptr<char[]> memory_;
  double* values_ = nullptr;
};

// A matrix that lies where its owner keeps it. One of its two steps is 1.
struct View {
  const double* start;
  size_t size[2];
  std::ptrdiff_t step[2];

  const double& operator()(std::ptrdiff_t row, std::ptrdiff_t column) const {
    return start[row * step[0] + column * step[1]];
  }
  View transposed() const { return {start, {size[1], size[0]}, {step[1], step[0]}}; }
};

// A mask as its exceptions: each row is all zeros or all ones, but for the entries listed.
// The rows are the longer side's, so the side that is reached at random stays in the cache.
struct Exceptions {
  Exceptions(View mask, int long_side) : long_side(long_side), is_seen(mask.size[1]) {
    std::vector<uint32_t> found(mask.size[1]);
    for (size_t row = 0; row < mask.size[0]; ++row) {
      size_t n_zeros = 0, n_ones = 0, count = 0;
      for (size_t column = 0; column < mask.size[1]; ++column) {
        n_zeros += mask(row, column) == 0;
        n_ones += mask(row, column) == 1;
        is_seen[column] |= mask(row, column) != 0;
      }
      const double rule = n_ones > n_zeros;
      for (size_t column = 0; column < mask.size[1]; ++column) {
        found[count] = uint32_t(column);
        count += mask(row, column) != rule;
      }
      columns.insert(columns.end(), found.begin(), found.begin() + count);
      for (size_t at = 0; at < count; ++at) differences.push_back(mask(row, found[at]) - rule);
      subtracts |= rule && count;
      rules.push_back(rule);
      starts.push_back(columns.size());
    }
  }

  int long_side;
  bool subtracts = false;
  std::vector<int> is_seen;
  std::vector<double> rules, differences;
  std::vector<size_t> starts{0};
  std::vector<uint32_t> columns;
};

// A tensor as a matrix. Modes before `cut` are those of side 0, its rows.
struct Operand {
  std::vector<size_t> shape;
  size_t cut;
  // The matrix is `scale` times the product of one or two parts, unless it is given by exceptions.
  double scale = 1;
  std::vector<View> parts;
  std::optional<Exceptions> exceptions;

  size_t first(int side) const { return side ? cut : 0; }
  size_t last(int side) const { return side ? shape.size() - 1 : cut - 1; }
  int side_of(size_t mode) const { return mode >= cut; }
  // The entries of a mode and of those after it on its side.
  size_t size_from(size_t mode) const {
    return shape[mode] * (mode == last(side_of(mode)) ? 1 : size_from(mode + 1));
  }
};

// The mask has size one along the modes that it does not depend on. No mask is a single one.
struct Tensor {
  Operand values, mask;
  // A mode with a basis has its values in those coordinates, and its factor at full length.
  std::vector<std::optional<View>> bases;
  std::vector<size_t> shape;  // Of a model, and so of the mask.
};
