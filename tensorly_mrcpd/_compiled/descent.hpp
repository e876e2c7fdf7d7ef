// Sweeps with Nesterov extrapolation: the counterpart of `_optimize/descent.py`.
//
// `module.cpp` includes this once for each instruction set, in a namespace that defines the
// number of lanes in a vector and the number of registers.

#include "products.hpp"
#include "rows.hpp"
#include "sweep.hpp"

class Descent {
 public:
  Descent(const Tensor& tensor, const Job& job)
      : job_(job), shape_(tensor.values.shape), sweep_(tensor, job),
        model_(model_of(shape_, job.rank)), previous_(model_of(shape_, job.rank)),
        guess_(model_of(shape_, job.rank)), swept_(model_of(shape_, job.rank)),
        moves_(1, job.rank, kLanes),
        n_rows_(std::accumulate(shape_.begin(), shape_.end(), size_t(0))) {}

  // False if it was interrupted.
  bool run(size_t index) {
    const size_t offset = index * job_.rank * n_rows_;
    scales_ = job_.scales ? job_.scales + index * shape_[job_.scaled_mode] : nullptr;
    read(job_.factors + offset, model_);
    read(job_.previous + offset, previous_);
    State& state = job_.states[index];
    state.n_sweeps = 0, state.outcome = kLimit;
    double before = state.objective;
    for (size_t count = 1; count <= job_.stop.n_sweeps && state.outcome == kLimit; ++count) {
      if (job_.is_interrupted()) return false;
      step(state);
      if (state.outcome != kLimit || count % job_.stop.span) continue;
      if (is_out_of_reach(state.objective, before) || state.change < job_.stop.change) {
        state.outcome = kStopped;
      }
      before = state.objective;
    }
    write(model_, job_.factors + offset);
    write(previous_, job_.previous + offset);
    return true;
  }

 private:
  bool is_out_of_reach(double objective, double before) const {
    const Stop& stop = job_.stop;
    const double promised = objective - stop.horizon * (before - objective);
    return stop.flat > 0 && promised >= (1 - stop.flat) * std::min(stop.target, objective);
  }

  void step(State& state) {
    const double streak = std::max(state.streak, 0.0);
    extrapolate(streak / (streak + 3));
    const Swept swept = sweep_(swept_, scales_);
    if (swept.squared_error < job_.rules.least_error) {
      state.outcome = kTooExact;
      return;
    }
    state.n_sweeps += 1;
    // A plain sweep counts even if it loses: a constraint or rounding can make it so.
    if (!(swept.objective <= (streak > 0 ? state.objective : DBL_MAX))) {
      for (size_t mode = 0; mode < shape_.size(); ++mode) previous_[mode].copy(model_[mode]);
      state.streak = 0;
      return;
    }
    state.squared_error = swept.squared_error, state.objective = swept.objective;
    state.streak += 1;
    state.change = job_.stop.change > 0 ? largest_change() : HUGE_VAL;
    previous_.swap(model_);
    model_.swap(swept_);
  }

  void extrapolate(double stretch) {
    for (size_t mode = 0; mode < shape_.size(); ++mode) {
      const Vector *now = vectors(model_[mode][0]), *before = vectors(previous_[mode][0]);
      Vector *guess = vectors(guess_[mode][0]), *copy = vectors(swept_[mode][0]);
      for (size_t at = 0; at < shape_[mode] * n_vectors(moves_); ++at) {
        copy[at] = guess[at] = stretch > 0 ? now[at] + stretch * (now[at] - before[at]) : now[at];
      }
    }
  }

  // How far the sweep itself has moved any vector, as a share of its length.
  double largest_change() {
    double largest = 0;
    for (size_t mode = 0; mode < shape_.size(); ++mode) {
      Vector* change = vectors(guess_[mode][0]);
      const Vector* swept = vectors(swept_[mode][0]);
      for (size_t at = 0; at < shape_[mode] * n_vectors(moves_); ++at) change[at] -= swept[at];
      sum_squares(guess_[mode], moves_[0]);
      for (size_t r = 0; r < job_.rank; ++r) {
        largest = std::max(largest, moves_[0][r] / (sweep_.squares[mode][r] + kVanished));
      }
    }
    return std::sqrt(largest);
  }

  // The caller keeps each component in a row, with its modes one after the other.
  void read(const double* rows, Model& model) const {
    for (size_t r = 0; r < job_.rank; ++r) {
      for (Matrix& factor : model) {
        for (size_t i = 0; i < factor.n_rows; ++i) factor[i][r] = *rows++;
      }
    }
  }

  void write(const Model& model, double* rows) const {
    for (size_t r = 0; r < job_.rank; ++r) {
      for (const Matrix& factor : model) {
        for (size_t i = 0; i < factor.n_rows; ++i) *rows++ = factor[i][r];
      }
    }
  }

  // The squared length below which a vector's changes cease to count.
  static constexpr double kVanished = 1e-16;

  const Job& job_;
  const std::vector<size_t>& shape_;
  Sweeper sweep_;
  Model model_, previous_, guess_, swept_;
  Matrix moves_;
  size_t n_rows_;
  const double* scales_ = nullptr;
};

inline bool descend(const Tensor& tensor, const Job& job) {
  Descent descent(tensor, job);
  for (size_t index = 0; index < job.n_models; ++index) {
    if (!descent.run(index)) return false;
  }
  return true;
}
