// Sweeps with Nesterov extrapolation: the counterpart of `_solvers/descent.py`.
//
// `module.cpp` includes this once for each instruction set, in a namespace that defines the
// number of lanes in a vector and the number of registers.

#include "products.hpp"
#include "rows.hpp"
#include "sweep.hpp"

// How much components cancel each other, as `degeneracy` in `_base/models.py` has it.
inline double degeneracy(const Model& model) {
  constexpr double kOpposed = -0.85, kNoticeableEnergy = 1e-4, kMaxCancellation = 10;
  const size_t rank = model[0].width;
  Matrix square(rank, rank, kLanes), gram(1, pair_at(rank, 0), kLanes);
  std::vector<double> products(gram.width, 1);
  for (const Matrix& factor : model) {
    sum_pairs(factor, square, gram[0]);
    for (size_t at = 0; at < gram.width; ++at) products[at] *= gram[0][at];
  }
  double squares = 0, least = 0;
  for (size_t r = 0; r < rank; ++r) squares += products[pair_at(r, r)];
  const double sum = 2 * std::accumulate(products.begin(), products.end(), 0.0) - squares;
  const double energy = std::max(sum, DBL_EPSILON * squares);
  if (!(0 < energy && energy < HUGE_VAL)) return 0;
  for (size_t r = 0; r < rank; ++r) {
    for (size_t s = 0; s < r; ++s) {
      const double first = products[pair_at(r, r)], second = products[pair_at(s, s)];
      if (std::min(first, second) <= kNoticeableEnergy * energy) continue;
      least = std::min(least, products[pair_at(r, s)] / std::sqrt(first * second));
    }
  }
  const double by_pair = (1 + kOpposed) / std::max(1 + least, DBL_EPSILON);
  return std::max(by_pair, squares / energy / kMaxCancellation);
}

class Descent {
 public:
  Descent(const Tensor& tensor, const Job& job)
      : job_(job), states_(job.states), shape_(tensor.shape), sweep_(tensor, job),
        model_(model_of(shape_, job.rank)), previous_(model_of(shape_, job.rank)),
        guess_(model_of(shape_, job.rank)), swept_(model_of(shape_, job.rank)),
        moves_(1, job.rank, kLanes),
        n_rows_(std::accumulate(shape_.begin(), shape_.end(), size_t(0))),
        is_bounded_(std::count(job.rules.roles.begin(), job.rules.roles.end(), kNonnegative)) {}

  Outcome run(size_t index) {
    at_ = index;
    const size_t offset = at_ * job_.rank * n_rows_;
    read(job_.factors + offset, model_);
    read(job_.previous + offset, previous_);
    const Outcome outcome = descend();
    write(model_, job_.factors + offset);
    write(previous_, job_.previous + offset);
    return outcome;
  }

 private:
  Outcome descend() {
    states_.n_sweeps[at_] = states_.has_stopped[at_] = 0;
    double before = states_.objectives[at_];
    for (size_t count = 1; count <= job_.stop.n_sweeps && !states_.has_stopped[at_]; ++count) {
      if (job_.is_interrupted()) return Outcome::kInterrupted;
      if (!step()) return Outcome::kTooExact;
      states_.n_sweeps[at_] += 1;
      if (count % job_.stop.span) continue;
      states_.has_stopped[at_] = is_flat(before) || has_arrived() || cancels(count);
      before = states_.objectives[at_];
    }
    return Outcome::kDone;
  }

  bool is_flat(double before) const {
    const Stop& stop = job_.stop;
    const double objective = states_.objectives[at_];
    const double promised = objective - stop.horizon * (before - objective);
    return stop.flat > 0 && promised >= (1 - stop.flat) * std::min(stop.target, objective);
  }

  bool has_arrived() const {
    const Stop& stop = job_.stop;
    const double change = states_.changes[at_], distance = states_.conditions[at_] * change;
    return states_.squared_errors[at_] < stop.squared_error ||
           (distance < stop.distance && distance * change <= stop.gain * states_.objectives[at_]);
  }

  bool cancels(size_t count) const {
    const double limit = job_.stop.degeneracy;
    return limit < HUGE_VAL && count % kBetweenChecks == 0 && degeneracy(model_) > limit;
  }

  // False if the model is too near to exact for its error to be measured here.
  bool step() {
    const double streak = std::max(states_.streaks[at_], 0.0), ridge = states_.ridges[at_];
    extrapolate(streak / (streak + 1));
    const double* scales = job_.scales ? job_.scales + at_ * shape_[job_.scaled_mode] : nullptr;
    const Swept swept = sweep_(swept_, ridge, scales);
    if (swept.squared_error < job_.rules.rounding) return false;
    // A plain sweep counts even if it loses: a constraint or rounding can make it so.
    const double to_beat = states_.objectives[at_] + kSlack * job_.rules.energy;
    if (!(swept.objective <= (streak > 0 ? to_beat : DBL_MAX))) {
      drop_momentum();
      return true;
    }
    states_.squared_errors[at_] = swept.squared_error, states_.objectives[at_] = swept.objective;
    states_.streaks[at_] += 1;
    const double shown = std::min(kConditionByStreak * streak * streak, kMaxCondition);
    states_.conditions[at_] = std::max(states_.conditions[at_], shown);
    states_.changes[at_] = job_.stop.distance > 0 ? largest_change() : HUGE_VAL;
    previous_.swap(model_);
    model_.swap(swept_);
    if (is_bounded_ && ridge == 0 && is_lopsided()) sweep_.balance(model_), drop_momentum();
    return true;
  }

  void drop_momentum() {
    for (size_t mode = 0; mode < shape_.size(); ++mode) previous_[mode].copy(model_[mode]);
    states_.streaks[at_] = 0;
  }

  bool is_lopsided() const {
    for (size_t mode = 0; mode < shape_.size(); ++mode) {
      const double* squares = sweep_.squares[mode];
      const bool is_long = *std::max_element(squares, squares + job_.rank) > kLopsided;
      if (is_long && job_.rules.roles[mode] != kFixed) return true;
    }
    return false;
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

  // `_solvers/descent.py` gives the reasons for these.
  static constexpr double kVanished = 1e-16, kLopsided = 1e8, kSlack = 4 * DBL_EPSILON;
  static constexpr double kConditionByStreak = 1.0 / 3, kMaxCondition = 1e6;
  static constexpr size_t kBetweenChecks = 12;

  const Job& job_;
  const States& states_;
  const std::vector<size_t>& shape_;
  Sweeper sweep_;
  Model model_, previous_, guess_, swept_;
  Matrix moves_;
  size_t n_rows_, at_ = 0;
  bool is_bounded_;
};

inline Outcome descend(const Tensor& tensor, const Job& job) {
  Descent descent(tensor, job);
  Outcome worst = Outcome::kDone;
  for (size_t index = 0; index < job.n_models && worst != Outcome::kInterrupted; ++index) {
    worst = std::max(worst, descent.run(index));
  }
  return worst;
}
