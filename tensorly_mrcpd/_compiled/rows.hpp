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

// Lanes beyond the last row repeat it.
inline void into_lanes(const Matrix& matrix, size_t first, Vector* lanes) {
  const double* rows[kLanes];
  for (size_t at = 0; at < kLanes; ++at) rows[at] = matrix[std::min(first + at, matrix.n_rows - 1)];
  for (size_t column = 0; column < matrix.width; ++column) {
    Vector gathered = {};
    UNROLLED for (size_t at = 0; at < kLanes; ++at) gathered[at] = rows[at][column];
    lanes[column] = gathered;
  }
}

inline void out_of_lanes(const Vector* lanes, size_t first, Matrix& matrix) {
  for (size_t at = 0; at < std::min(kLanes, matrix.n_rows - first); ++at) {
    for (size_t r = 0; r < matrix.width; ++r) matrix[first + at][r] = lanes[r][at];
  }
}

// Gram · row = target. An `Entry` is a double if all rows share the matrix, and else a Vector.
// As in the array code, each update is a damped step, which leaves alone what is undetermined.
template <class Entry>
class Equations {
 public:
  Equations(size_t rank, const Rules& rules)
      : rank_(rank), rules_(rules), memory_(3, pair_at(rank, rank) * kLanes, kLanes),
        slopes_(1, rank * kLanes, kLanes), gram_(entries(0)), lower_(entries(1)),
        inverses_(entries(2)) {}

  Entry* gram() { return gram_; }

  // After the Gram matrix is filled in. `floors` add to the damping of its diagonal.
  void prepare(int role, const double* floors) {
    for (size_t r = 0; r < rank_; ++r) {
      Entry pivot = gram_[pair_at(r, r)] * (1 + kDamping) + (floors[r] + rules_.ridge + kTiny);
      if (role == kFree) pivot -= factorise_row(r);
      inverses_[r] = 1 / pivot;
    }
  }

  void improve(int role, Vector* rows, const Vector* targets) {
    role == kFree ? solve(rows, targets) : solve_by_components(rows, targets);
  }

  // The energy of each row's slice, less its squared distance to the model.
  Vector explained(const Vector* rows, const Vector* targets) const {
    Vector total = {};
    for (size_t r = 0; r < rank_; ++r) total += rows[r] * (2 * targets[r] - applied(r, rows));
    return total;
  }

  // The machine epsilon to the power 3/4, and the root of the least normal number.
  static constexpr double kDamping = 0x1p-39, kTiny = 0x1p-511;

 private:
  static constexpr int kRoundsIfBound = 4;

  Entry* entries(size_t part) { return reinterpret_cast<Entry*>(memory_[part]); }

  // The component before `r` comes last, because it may only just have been updated.
  Vector applied(size_t r, const Vector* rows) const {
    Vector later = {}, earlier = {};
    for (size_t s = r, at = pair_at(r, r); s < rank_; at += ++s) later += gram_[at] * rows[s];
    for (size_t s = 0; s < r; ++s) earlier += gram_[pair_at(r, s)] * rows[s];
    return later + earlier;
  }

  Vector slope(size_t r, const Vector* rows, const Vector* targets) const {
    return targets[r] - rules_.ridge * rows[r] - applied(r, rows);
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

  void solve(Vector* rows, const Vector* targets) {
    Vector* steps = vectors(slopes_[0]);
    for (size_t r = 0; r < rank_; ++r) {
      Vector rest = slope(r, rows, targets);
      for (size_t s = 0; s < r; ++s) rest -= lower_[pair_at(r, s)] * steps[s];
      steps[r] = rest;
    }
    for (size_t r = rank_; r--;) {
      Vector step = steps[r] * inverses_[r];
      for (size_t s = rank_ - 1, at = pair_at(s, r); s > r; at -= s--) {
        step -= lower_[at] * steps[s];
      }
      steps[r] = step;
      rows[r] += rules_.stride * step;
    }
  }

  // Hierarchical ALS.
  void solve_by_components(Vector* rows, const Vector* targets) const {
    const Vector zero = {};
    for (int round = 0; round < kRoundsIfBound; ++round) {
      for (size_t r = 0; r < rank_; ++r) {
        const Vector best = rows[r] + inverses_[r] * slope(r, rows, targets);
        rows[r] = best < zero ? zero : best;
      }
    }
  }

  size_t rank_;
  const Rules& rules_;
  Matrix memory_, slopes_;
  Entry *const gram_, *const lower_, *const inverses_;
};
