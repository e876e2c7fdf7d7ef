// One sweep of alternating least squares: the counterpart of `_optimize/sweep.py`.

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
        mask_(tensor.mask, pair_at(job.rank, 0)), shared_(job.rank, job.rules),
        by_row_(job.rank, job.rules), square_(job.rank, job.rank, kLanes),
        lanes_(2, job.rank * kLanes, kLanes), columns_(2, job.rank, kLanes) {
    for (size_t mode = 0; mode < roles_.size(); ++mode) {
      if (roles_[mode] != kFixed) free_.push_back(mode);
    }
  }

  // Update every free factor once, in place. `scales` is the model's row of the job's.
  Swept operator()(Model& model, const double* scales) {
    scales_ = scales;
    for (size_t mode = roles_[0] != kFixed; mode < model.size(); ++mode) publish(mode, model[mode]);
    double explained = 0;
    for (size_t mode = tensor_.values.first(tensor_.values.side_of(free_.front()));
         mode <= free_.back(); ++mode) {
      const Matrix &targets = values_.share_of(mode), &grams = mask_.share_of(mode);
      if (roles_[mode] == kFixed) continue;
      explained = grams.n_rows == 1 ? update(shared_, mode, grams, targets, model[mode])
                                    : update(by_row_, mode, grams, targets, model[mode]);
      mode == free_.back() ? sum_squares(model[mode], squares[mode]) : publish(mode, model[mode]);
    }
    if (job_.rules.balances && job_.rules.ridge > 0) balance(model);
    const double squared_error = job_.rules.energy - explained;
    return {squared_error, squared_error + penalty()};
  }

  // For each mode, the squared length of each component after the last sweep.
  Matrix squares;

 private:
  bool is_scaled(size_t mode) const { return scales_ && mode == job_.scaled_mode; }

  // Let the other modes see a factor. Where the mask is constant, only the sum of its pairs counts.
  void publish(size_t mode, const Matrix& factor) {
    Matrix &seen = values_.factors[mode], &pairs = mask_.factors[mode];
    seen.copy(factor);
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

  static void load(const Matrix& grams, size_t, double* gram) {
    std::copy_n(grams[0], grams.width, gram);
  }
  static void load(const Matrix& grams, size_t first, Vector* gram) {
    into_lanes(grams, first, gram);
  }

  // The result is the energy that the model explains, if this is the sweep's last mode.
  template <class Entry>
  double update(Equations<Entry>& equations, size_t mode, const Matrix& grams,
                const Matrix& products, Matrix& factor) {
    Vector *rows = vectors(lanes_[0]), *targets = vectors(lanes_[1]);
    const double* damping = floors(mode);
    double explained = 0;
    for (size_t first = 0; first < factor.n_rows; first += kLanes) {
      const size_t count = std::min(kLanes, factor.n_rows - first);
      if (first < grams.n_rows) {
        load(grams, first, equations.gram());
        equations.prepare(roles_[mode], damping);
      }
      into_lanes(factor, first, rows);
      into_lanes(products, first, targets);
      for (size_t r = 0; r < job_.rank; ++r) targets[r] *= tensor_.values.scale;
      for (size_t at = 0; is_scaled(mode) && at < count; ++at) {
        for (size_t r = 0; r < job_.rank; ++r) targets[r][at] *= scales_[first + at];
      }
      equations.improve(roles_[mode], rows, targets);
      out_of_lanes(rows, first, factor);
      if (mode != free_.back()) continue;
      const Vector by_row = equations.explained(rows, targets);
      for (size_t at = 0; at < count; ++at) explained += by_row[at];
    }
    return explained;
  }

  // The geometric mean over the free modes. For a dying component, their product is out of range.
  double mean_square(size_t r) const {
    double product = 1, logs = 0;
    for (size_t mode : free_) product *= squares[mode][r];
    if (std::isnormal(product)) return std::pow(product, 1 / double(free_.size()));
    for (size_t mode : free_) logs += std::log(squares[mode][r]);
    return std::exp(logs / double(free_.size()));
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

  double penalty() const {
    double total = 0;
    for (size_t mode : free_) {
      total = std::accumulate(squares[mode], squares[mode] + job_.rank, total);
    }
    return job_.rules.ridge > 0 ? job_.rules.ridge * total : 0;
  }

  const Tensor& tensor_;
  const Job& job_;
  const std::vector<int>& roles_;
  std::vector<size_t> free_;
  const double* scales_ = nullptr;
  Contraction values_, mask_;
  Equations<double> shared_;
  Equations<Vector> by_row_;
  Matrix square_, lanes_, columns_;
};
