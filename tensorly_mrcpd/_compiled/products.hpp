// Contract a tensor with the factors of all modes but one.
//
// Here a factor has a row for each index, with the components side by side in vectors. For a
// mask, the "components" are the products of pairs, and the results are the rows' Gram matrices.

typedef double Vector __attribute__((vector_size(kLanes * sizeof(double))));

inline Vector* vectors(double* row) { return reinterpret_cast<Vector*>(row); }
inline const Vector* vectors(const double* row) { return reinterpret_cast<const Vector*>(row); }
inline size_t n_vectors(const Matrix& matrix) { return matrix.stride / kLanes; }

// Sums stay in registers only if their number is known at compile time.
template <template <size_t> class Block, size_t kMost, class... Arguments>
void with_count(size_t count, Arguments&&... arguments) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_count<Block, kMost - 1>(count, arguments...);
  }
  Block<kMost>::run(arguments...);
}

// Cut `total` columns into even blocks, and run each from its first.
template <template <size_t> class Block, size_t kMost, class... Arguments>
void in_blocks(size_t total, Arguments&&... arguments) {
  for (size_t first = 0, n_left = (total + kMost - 1) / kMost; n_left; --n_left) {
    const size_t count = n_left == 1 ? total - first : (total - first) / n_left;
    with_count<Block, kMost>(count, first, arguments...);
    first += count;
  }
}

// A block of `out` = `matrix` times `in`, over the columns from `begin` to `end`.
// Its sums stay in registers, and each entry of the matrix is read where it lies.
template <bool kByRows, size_t kWidth>
struct Block {
  template <size_t kHeight>
  struct Of {
    static void run(size_t top, size_t left, const View& matrix, size_t begin, size_t end,
                    const Matrix& in, Matrix& out) {
      const std::ptrdiff_t down = kByRows ? matrix.step[0] : 1, on = kByRows ? 1 : matrix.step[1];
      const double* corner = &matrix(top, 0);
      Vector sums[kHeight][kWidth] = {};
      for (std::ptrdiff_t j = begin; j < std::ptrdiff_t(end); ++j) {
        const Vector* terms = vectors(in[j]) + left;
        UNROLLED for (int i = 0; i < int(kHeight); ++i) {
          const double entry = corner[i * down + j * on];
          UNROLLED for (size_t v = 0; v < kWidth; ++v) sums[i][v] += entry * terms[v];
        }
      }
      UNROLLED for (size_t i = 0; i < kHeight; ++i) {
        Vector* into = vectors(out[top + i]) + left;
        UNROLLED for (size_t v = 0; v < kWidth; ++v) {
          into[v] = begin ? into[v] + sums[i][v] : sums[i][v];
        }
      }
    }
  };
};

// Where the matrix lies by columns, a few of those at a time make as few streams through memory.
template <size_t kWidth>
struct TimesMatrix {
  static void run(size_t left, const View& matrix, const Matrix& in, Matrix& out) {
    constexpr size_t kTallest = std::max<size_t>(kRegisters * 3 / 8, 8), kStreams = 64;
    constexpr size_t kHeight = std::min(kRegisters * 3 / 4 / kWidth, kTallest);
    const size_t height = matrix.size[0], depth = matrix.size[1];
    if (matrix.step[1] == 1) {
      in_blocks<Block<true, kWidth>::template Of, kHeight>(height, left, matrix, 0, depth, in, out);
      return;
    }
    for (size_t run = 0, n_runs = (depth - 1) / kStreams + 1; run < n_runs; ++run) {
      in_blocks<Block<false, kWidth>::template Of, kHeight>(
          height, left, matrix, run * depth / n_runs, (run + 1) * depth / n_runs, in, out);
    }
  }
};

inline void multiply(const View& matrix, const Matrix& in, Matrix& out) {
  in_blocks<TimesMatrix, 3>(n_vectors(in), matrix, in, out);
}

template <size_t kCount>
struct OntoLongSide {
  static void run(size_t first, const Exceptions& mask, const Matrix& in, Matrix& out) {
    Vector total[kCount] = {};
    for (size_t column = 0; column < in.n_rows; ++column) {
      UNROLLED for (size_t v = 0; v < kCount; ++v) total[v] += vectors(in[column])[first + v];
    }
    for (size_t row = 0; row < out.n_rows; ++row) {
      Vector sums[kCount];
      UNROLLED for (size_t v = 0; v < kCount; ++v) sums[v] = mask.rules[row] * total[v];
      for (size_t at = mask.starts[row]; at < mask.starts[row + 1]; ++at) {
        const Vector* term = vectors(in[mask.columns[at]]) + first;
        UNROLLED for (size_t v = 0; v < kCount; ++v) sums[v] += mask.differences[at] * term[v];
      }
      UNROLLED for (size_t v = 0; v < kCount; ++v) vectors(out[row])[first + v] = sums[v];
    }
  }
};

template <size_t kCount>
struct OntoShortSide {
  static void run(size_t first, const Exceptions& mask, const Matrix& in, Matrix& out) {
    Vector total[kCount] = {};
    for (size_t row = 0; row < in.n_rows; ++row) {
      Vector term[kCount];
      UNROLLED for (size_t v = 0; v < kCount; ++v) {
        term[v] = vectors(in[row])[first + v];
        total[v] += mask.rules[row] * term[v];
      }
      for (size_t at = mask.starts[row]; at < mask.starts[row + 1]; ++at) {
        Vector* sums = vectors(out[mask.columns[at]]) + first;
        const double difference = mask.differences[at];
        UNROLLED for (size_t v = 0; v < kCount; ++v) sums[v] += difference * term[v];
      }
    }
    // Of a column with nothing observed, the difference would be rounding noise.
    for (size_t column = 0; column < out.n_rows; ++column) {
      Vector* sums = vectors(out[column]) + first;
      const double is_seen = mask.is_seen[column];
      UNROLLED for (size_t v = 0; v < kCount; ++v) sums[v] = is_seen * (sums[v] + total[v]);
    }
  }
};

inline void multiply(const Exceptions& mask, int side, const Matrix& in, Matrix& out) {
  if (side == mask.long_side) {
    return in_blocks<OntoLongSide, kRegisters / 4>(n_vectors(in), mask, in, out);
  }
  out.clear();
  in_blocks<OntoShortSide, kRegisters / 4>(n_vectors(in), mask, in, out);
}

inline void khatri_rao(const Matrix& slow, const Matrix& fast, Matrix& out) {
  const size_t width = n_vectors(out);
  for (size_t i = 0; i < slow.n_rows; ++i) {
    const Vector *left = vectors(slow[i]), *right = vectors(fast[0]);
    Vector* into = vectors(out[i * fast.n_rows]);
    for (size_t at = 0; at < fast.n_rows * width; at += width) {
      for (size_t v = 0; v < width; ++v) into[at + v] = left[v] * right[at + v];
    }
  }
}

// The rows of `in` run over two indices. This sums over the faster, weighted by `fast`.
template <size_t kCount>
struct OverFast {
  static void run(size_t first, const Matrix& in, const Matrix& fast, Matrix& out) {
    for (size_t i = 0; i < out.n_rows; ++i) {
      Vector sums[kCount] = {};
      for (size_t j = 0; j < fast.n_rows; ++j) {
        const Vector *term = vectors(in[i * fast.n_rows + j]), *weight = vectors(fast[j]);
        UNROLLED for (size_t v = 0; v < kCount; ++v) sums[v] += term[first + v] * weight[first + v];
      }
      UNROLLED for (size_t v = 0; v < kCount; ++v) vectors(out[i])[first + v] = sums[v];
    }
  }
};

// And this over the slower.
template <size_t kCount>
struct OverSlow {
  static void run(size_t first, const Matrix& in, const Matrix& slow, Matrix& out) {
    const size_t width = n_vectors(out), end = out.n_rows * width;
    for (size_t i = 0; i < slow.n_rows; ++i) {
      Vector weights[kCount], *sums = vectors(out[0]);
      const Vector* terms = vectors(in[i * out.n_rows]);
      UNROLLED for (size_t v = 0; v < kCount; ++v) weights[v] = vectors(slow[i])[first + v];
      for (size_t at = first; at < end; at += width) {
        UNROLLED for (size_t v = 0; v < kCount; ++v) sums[at + v] += weights[v] * terms[at + v];
      }
    }
  }
};

// One product with the tensor serves a whole side. Its modes must ask for their shares in order.
class Contraction {
 public:
  Contraction(const Operand& operand, size_t width) : operand_(operand) {
    for (size_t mode = 0; mode < operand.shape.size(); ++mode) {
      const bool is_first = mode == operand.first(operand.side_of(mode));
      factors.emplace_back(operand.shape[mode], width, kLanes);
      shares_.emplace_back(is_last(mode) ? 0 : operand.shape[mode], width, kLanes);
      rests_.emplace_back(operand.size_from(mode), width, kLanes);
      merged_.emplace_back(is_first || is_last(mode) ? 0 : operand.size_from(mode), width, kLanes);
    }
    if (operand.parts.size() > 1) halfway_ = Matrix(operand.parts[0].size[1], width, kLanes);
  }

  const Matrix& share_of(size_t mode) {
    const int side = operand_.side_of(mode);
    if (mode == operand_.first(side)) {
      begin(side);
    } else {
      rests_[mode].clear();
      in_blocks<OverSlow, kRegisters / 4>(n_vectors(rests_[mode]), rests_[mode - 1],
                                          factors[mode - 1], rests_[mode]);
    }
    if (is_last(mode)) return rests_[mode];
    in_blocks<OverFast, kRegisters / 4>(n_vectors(rests_[mode]), rests_[mode], merged(mode + 1),
                                        shares_[mode]);
    return shares_[mode];
  }

  std::vector<Matrix> factors;

 private:
  bool is_last(size_t mode) const { return mode == operand_.last(operand_.side_of(mode)); }

  // The Khatri-Rao product of a mode and those after it. A whole side's is needed only while the
  // other side is updated, so it takes the place of its own product, and spares the cache.
  Matrix& merged(size_t mode) {
    if (is_last(mode)) return factors[mode];
    return mode == operand_.first(operand_.side_of(mode)) ? rests_[mode] : merged_[mode];
  }

  void merge(int side, size_t down_to) {
    for (size_t mode = operand_.last(side); mode > down_to; --mode) {
      khatri_rao(factors[mode - 1], merged(mode), merged(mode - 1));
    }
  }

  void begin(int side) {
    merge(side, operand_.first(side) + 1);
    merge(1 - side, operand_.first(1 - side));
    const Matrix& in = merged(operand_.first(1 - side));
    Matrix& out = rests_[operand_.first(side)];
    if (operand_.exceptions) return multiply(*operand_.exceptions, side, in, out);
    const std::vector<View>& parts = operand_.parts;
    if (parts.size() > 1) multiply(side ? parts[0].transposed() : parts[1], in, halfway_);
    multiply(side ? parts.back().transposed() : parts[0], parts.size() > 1 ? halfway_ : in, out);
  }

  const Operand& operand_;
  // For each mode: the side's product summed over the modes before it, and over all the others.
  std::vector<Matrix> rests_, shares_, merged_;
  Matrix halfway_;
};
