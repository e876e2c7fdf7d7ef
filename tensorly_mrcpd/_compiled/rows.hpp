// The least-squares problems of a factor's rows, solved side by side with a row in each lane.

// Where a symmetric matrix keeps its entry (r, s), for s <= r.
inline size_t pair_at(size_t r, size_t s) { return r * (r + 1) / 2 + s; }

// Each store runs past its last pair, and the next overwrites the excess.
inline void multiply_pairs(const Matrix& factor, Matrix& pairs) {
  for (size_t i = 0; i < factor.n_rows; ++i) {
    for (size_t r = 0; r < factor.width; ++r) {
      for (size_t s = 0; s <= r; s += kLanes) {
        const Vector products = factor[i][r] * *vectors(factor[i] + s);
        std::memcpy(pairs[i] + pair_at(r, s), &products, sizeof products);
      }
    }
  }
}

template <size_t kCount>
struct SumPairs {
  static void run(size_t first, const Matrix& factor, Matrix& square) {
    for (size_t s = 0; s < first + kCount; s += kLanes) {
      Vector sums[kCount] = {};
      for (size_t i = 0; i < factor.n_rows; ++i) {
        const Vector others = *vectors(factor[i] + s);
        UNROLLED for (size_t r = 0; r < kCount; ++r) sums[r] += factor[i][first + r] * others;
      }
      UNROLLED for (size_t r = 0; r < kCount; ++r) *vectors(square[first + r] + s) = sums[r];
    }
  }
};

// The Gram matrix of a factor, by way of a `square` workspace.
inline void sum_pairs(const Matrix& factor, Matrix& square, double* pairs) {
  in_blocks<SumPairs, kRegisters / 2>(factor.width, factor, square);
  for (size_t r = 0; r < factor.width; ++r) {
    for (size_t s = 0; s <= r; s += kLanes) {
      std::memcpy(pairs + pair_at(r, s), square[r] + s, sizeof(Vector));
    }
  }
}

// One entry of so many vectors of rows. Each row's sums depend on each other, so it takes several
// side by side to keep the processor busy.
template <size_t kCount>
struct Lanes {
  Vector parts[kCount];

  template <class Entry>
  void add(const Entry& factor, const Lanes& other) {
    UNROLLED for (size_t c = 0; c < kCount; ++c) parts[c] += factor * other.parts[c];
  }

  void clip() {
    const Vector zero = {};
    UNROLLED for (size_t c = 0; c < kCount; ++c) parts[c] = parts[c] < zero ? zero : parts[c];
  }
};

// Lanes beyond the last row repeat it. The vectors of a column are `step` apart.
inline void into_lanes(const Matrix& matrix, size_t first, Vector* lanes, size_t step = 1) {
  const double* rows[kLanes];
  for (size_t at = 0; at < kLanes; ++at) rows[at] = matrix[std::min(first + at, matrix.n_rows - 1)];
  for (size_t column = 0; column < matrix.width; ++column) {
    Vector gathered = {};
    UNROLLED for (size_t at = 0; at < kLanes; ++at) gathered[at] = rows[at][column];
    lanes[column * step] = gathered;
  }
}

inline void out_of_lanes(const Vector* lanes, size_t first, Matrix& matrix, size_t step) {
  for (size_t at = 0; at < std::min(kLanes, matrix.n_rows - first); ++at) {
    for (size_t r = 0; r < matrix.width; ++r) matrix[first + at][r] = lanes[r * step][at];
  }
}

constexpr size_t kMostVectors = 4;

// Gram · row = target. An `Entry` is a double if all rows share the matrix, and else a Vector.
// As in the array code, each update is a damped step, which leaves alone what is undetermined.
template <class Entry>
class Equations {
 public:
  Equations(size_t rank, double relaxation)
      : rank_(rank), relaxation_(relaxation), memory_(3, pair_at(rank, rank) * kLanes, kLanes),
        steps_(1, rank * kMostVectors * kLanes, kLanes), gram_(entries(0)), lower_(entries(1)),
        inverses_(entries(2)) {}

  Entry* gram() { return gram_; }

  // After the Gram matrix is filled in. `floors` add to the damping of its diagonal.
  void prepare(int role, double ridge, const double* floors) {
    ridge_ = ridge;
    for (size_t r = 0; r < rank_; ++r) {
      Entry pivot = gram_[pair_at(r, r)] * (1 + kDamping) + (floors[r] + ridge_ + kTiny);
      if (role == kFree) pivot -= factorise_row(r);
      inverses_[r] = 1 / pivot;
    }
  }

  template <class Rows>
  void improve(int role, Rows* rows, const Rows* targets) {
    role == kFree ? solve(rows, targets) : solve_by_components(rows, targets);
  }

  // The energy of each row's slice, less its squared distance to the model.
  template <size_t kCount>
  Lanes<kCount> explained(const Lanes<kCount>* rows, const Lanes<kCount>* targets) const {
    Lanes<kCount> total = {};
    for (size_t r = 0; r < rank_; ++r) {
      Lanes<kCount> rest = residual(r, rows, targets, 0);
      rest.add(1.0, targets[r]);
      UNROLLED for (size_t c = 0; c < kCount; ++c) total.parts[c] += rest.parts[c] * rows[r].parts[c];
    }
    return total;
  }

  // The machine epsilon to the power 3/4, and the root of the least normal number.
  static constexpr double kDamping = 0x1p-39, kTiny = 0x1p-511;

 private:
  static constexpr int kRoundsIfBound = 4;

  Entry* entries(size_t part) { return reinterpret_cast<Entry*>(memory_[part]); }

  // The component before `r` comes last, because it may only just have been updated.
  template <class Rows>
  [[gnu::always_inline]] Rows residual(size_t r, const Rows* rows, const Rows* targets,
                                       double ridge) const {
    Rows later = targets[r], earlier = {};
    earlier.add(-ridge, rows[r]);
    for (size_t s = r, at = pair_at(r, r); s < rank_; at += ++s) later.add(-gram_[at], rows[s]);
    for (size_t s = 0; s < r; ++s) earlier.add(-gram_[pair_at(r, s)], rows[s]);
    later.add(1.0, earlier);
    return later;
  }

  // A row of L in L D Lᵀ. The result is what the rows before take from its pivot.
  Entry factorise_row(size_t r) {
    Entry *own = lower_ + pair_at(r, 0), taken = {};
    for (size_t s = 0; s < r; ++s) {
      Entry rest = gram_[pair_at(r, s)];
      for (size_t k = 0; k < s; ++k) rest -= own[k] * lower_[pair_at(s, k)];
      own[s] = rest;
    }
    for (size_t s = 0; s < r; ++s) {
      taken += own[s] * own[s] * inverses_[s];
      own[s] *= inverses_[s];
    }
    return taken;
  }

  template <class Rows>
  void solve(Rows* rows, const Rows* targets) {
    Rows* steps = reinterpret_cast<Rows*>(steps_[0]);
    for (size_t r = 0; r < rank_; ++r) {
      Rows rest = residual(r, rows, targets, ridge_);
      for (size_t s = 0; s < r; ++s) rest.add(-lower_[pair_at(r, s)], steps[s]);
      steps[r] = rest;
    }
    for (size_t r = rank_; r--;) {
      Rows step = {};
      step.add(inverses_[r], steps[r]);
      for (size_t s = rank_ - 1, at = pair_at(s, r); s > r; at -= s--) step.add(-lower_[at], steps[s]);
      steps[r] = step;
      rows[r].add(relaxation_, step);
    }
  }

  // Hierarchical ALS.
  template <class Rows>
  void solve_by_components(Rows* rows, const Rows* targets) const {
    for (int round = 0; round < kRoundsIfBound; ++round) {
      for (size_t r = 0; r < rank_; ++r) {
        rows[r].add(inverses_[r], residual(r, rows, targets, ridge_));
        rows[r].clip();
      }
    }
  }

  size_t rank_;
  double relaxation_, ridge_ = 0;
  Matrix memory_, steps_;
  Entry *const gram_, *const lower_, *const inverses_;
};
