// One sweep of alternating least squares: the counterpart of `_solvers/als.py`.

using Model = std::vector<Matrix>;

inline Model model_of(const std::vector<size_t>& shape, size_t rank) {
  Model model;
  for (size_t size : shape) model.emplace_back(size, rank, kLanes);
  return model;
}

// The squared length of each column.
inline void sum_squares(const Matrix& factor, double* sums) {
  for (size_t v = 0; v < n_vectors(factor); ++v) {
    Vector sum = {};
    for (size_t i = 0; i < factor.n_rows; ++i) sum += vectors(factor[i])[v] * vectors(factor[i])[v];
    vectors(sums)[v] = sum;
  }
}

struct Swept {
  double squared_error, objective;
};

class Sweeper {
 public:
  Sweeper(const Tensor& tensor, const Job& job)
      : squares(tensor.values.shape.size(), job.rank, kLanes), tensor_(tensor), job_(job),
        roles_(job.rules.roles), values_(tensor.values, job.rank),
        mask_(tensor.mask, pair_at(job.rank, 0)), shared_(job.rank, job.rules.relaxation),
        by_row_(job.rank, job.rules.relaxation), square_(job.rank, job.rank, kLanes),
        lanes_(2, job.rank * kMostVectors * kLanes, kLanes), columns_(2, job.rank, kLanes) {
    for (size_t mode = 0; mode < roles_.size(); ++mode) {
      if (roles_[mode] != kFixed) free_.push_back(mode);
      lifted_.emplace_back(tensor.bases[mode] ? tensor.shape[mode] : 0, job.rank, kLanes);
    }
  }

  // Update every free factor once, in place. `scales` is the model's row of the job's.
  Swept operator()(Model& model, double ridge, const double* scales) {
    ridge_ = ridge, scales_ = scales;
    for (size_t mode = roles_[0] != kFixed; mode < model.size(); ++mode) publish(mode, model[mode]);
    double explained = 0;
    for (size_t mode = tensor_.values.first(tensor_.values.side_of(free_.front()));
         mode <= free_.back(); ++mode) {
      const Matrix &targets = mttkrp(mode), &grams = mask_.share_of(mode);
      if (roles_[mode] == kFixed) continue;
      explained = update(mode, grams, targets, model[mode]);
      mode == free_.back() ? sum_squares(model[mode], squares[mode]) : publish(mode, model[mode]);
    }
    if (job_.rules.balances && ridge > 0) balance(model);
    const double squared_error = job_.rules.energy - explained;
    return {squared_error, squared_error + penalty()};
  }

  // Make each component equally long in every free mode, which pays the least penalty.
  void balance(Model& model) {
    double *means = columns_[0], *ratios = columns_[1];
    for (size_t r = 0; r < job_.rank; ++r) means[r] = mean_square(r);
    for (size_t mode : free_) {
      for (size_t r = 0; r < job_.rank; ++r) {
        ratios[r] = squares[mode][r] > 0 ? std::sqrt(means[r]) / std::sqrt(squares[mode][r]) : 0;
        squares[mode][r] = means[r];
      }
      for (size_t i = 0; i < model[mode].n_rows; ++i) {
        Vector* row = vectors(model[mode][i]);
        for (size_t v = 0; v < n_vectors(columns_); ++v) row[v] *= vectors(ratios)[v];
      }
    }
  }

  // For each mode, the squared length of each component after the last sweep.
  Matrix squares;

 private:
  bool is_scaled(size_t mode) const { return scales_ && mode == job_.scaled_mode; }

  const Matrix& mttkrp(size_t mode) {
    const Matrix& share = values_.share_of(mode);
    if (!tensor_.bases[mode]) return share;
    multiply(tensor_.bases[mode]->transposed(), share, lifted_[mode]);
    return lifted_[mode];
  }

  // Let the other modes see a factor. Where the mask is constant, only the sum of its pairs counts.
  void publish(size_t mode, const Matrix& factor) {
    Matrix &seen = values_.factors[mode], &pairs = mask_.factors[mode];
    tensor_.bases[mode] ? multiply(*tensor_.bases[mode], factor, seen) : seen.copy(factor);
    for (size_t i = 0; is_scaled(mode) && i < factor.n_rows; ++i) {
      for (size_t v = 0; v < n_vectors(seen); ++v) vectors(seen[i])[v] *= scales_[i];
    }
    pairs.n_rows == 1 ? sum_pairs(factor, square_, pairs[0]) : multiply_pairs(factor, pairs);
    sum_squares(factor, squares[mode]);
  }

  // A Gram matrix that is a complete slice's less the gaps' has the complete one's rounding.
  const double* floors(size_t mode) {
    double* floors = columns_[0];
    const bool subtracts = tensor_.mask.exceptions && tensor_.mask.exceptions->subtracts;
    std::fill_n(floors, job_.rank, subtracts ? shared_.kDamping : 0);
    for (size_t other = 0; subtracts && other < roles_.size(); ++other) {
      for (size_t r = 0; other != mode && r < job_.rank; ++r) floors[r] *= squares[other][r];
    }
    return floors;
  }

  // The result is the energy that the model explains, if this is the sweep's last mode.
  double update(size_t mode, const Matrix& grams, const Matrix& products, Matrix& factor) {
    const double* damping = floors(mode);
    const size_t n_vectors = (factor.n_rows + kLanes - 1) / kLanes;
    explained_ = 0;
    if (grams.n_rows == 1) {
      std::copy_n(grams[0], grams.width, shared_.gram());
      shared_.prepare(roles_[mode], ridge_, damping);
      in_blocks<Rows, kMostVectors>(n_vectors, *this, shared_, mode, products, factor);
      return explained_;
    }
    for (size_t vector = 0; vector < n_vectors; ++vector) {
      into_lanes(grams, vector * kLanes, by_row_.gram());
      by_row_.prepare(roles_[mode], ridge_, damping);
      update_rows<1>(vector * kLanes, by_row_, mode, products, factor);
    }
    return explained_;
  }

  template <size_t kCount>
  struct Rows {
    static void run(size_t vector, Sweeper& sweeper, Equations<double>& equations, size_t mode,
                    const Matrix& products, Matrix& factor) {
      sweeper.update_rows<kCount>(vector * kLanes, equations, mode, products, factor);
    }
  };

  template <size_t kCount, class Entry>
  void update_rows(size_t first, Equations<Entry>& equations, size_t mode, const Matrix& products,
                   Matrix& factor) {
    auto* rows = reinterpret_cast<Lanes<kCount>*>(lanes_[0]);
    auto* targets = reinterpret_cast<Lanes<kCount>*>(lanes_[1]);
    const size_t count = std::min(kCount * kLanes, factor.n_rows - first);
    for (size_t c = 0; c < kCount; ++c) {
      into_lanes(factor, first + c * kLanes, vectors(lanes_[0]) + c, kCount);
      into_lanes(products, first + c * kLanes, vectors(lanes_[1]) + c, kCount);
    }
    for (size_t v = 0; v < job_.rank * kCount; ++v) vectors(lanes_[1])[v] *= tensor_.values.scale;
    for (size_t at = 0; is_scaled(mode) && at < count; ++at) {
      for (size_t r = 0; r < job_.rank; ++r) {
        targets[r].parts[at / kLanes][at % kLanes] *= scales_[first + at];
      }
    }
    equations.improve(roles_[mode], rows, targets);
    for (size_t c = 0; c < kCount; ++c) {
      out_of_lanes(vectors(lanes_[0]) + c, first + c * kLanes, factor, kCount);
    }
    if (mode != free_.back()) return;
    const Lanes<kCount> by_row = equations.explained(rows, targets);
    for (size_t at = 0; at < count; ++at) explained_ += by_row.parts[at / kLanes][at % kLanes];
  }

  // The geometric mean over the free modes. For a dying component, their product is out of range.
  double mean_square(size_t r) const {
    double product = 1, logs = 0;
    for (size_t mode : free_) product *= squares[mode][r];
    if (std::isnormal(product)) return std::pow(product, 1 / double(free_.size()));
    for (size_t mode : free_) logs += std::log(squares[mode][r]);
    return std::exp(logs / double(free_.size()));
  }

  double penalty() const {
    double total = 0;
    for (size_t mode : free_) {
      total = std::accumulate(squares[mode], squares[mode] + job_.rank, total);
    }
    return ridge_ > 0 ? ridge_ * total : 0;
  }

  const Tensor& tensor_;
  const Job& job_;
  const std::vector<int>& roles_;
  std::vector<size_t> free_;
  double ridge_ = 0, explained_ = 0;
  const double* scales_ = nullptr;
  std::vector<Matrix> lifted_;
  Contraction values_, mask_;
  Equations<double> shared_;
  Equations<Vector> by_row_;
  Matrix square_, lanes_, columns_;
};
