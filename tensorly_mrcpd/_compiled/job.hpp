// What a descent is asked to do, and what it gives back. `_solvers/kernel.py` explains the terms.
#pragma once

#include <functional>

#include "operands.hpp"

enum Role { kFree, kNonnegative, kFixed };

struct Rules {
  std::vector<int> roles;
  double relaxation;
  bool balances;
  // The squared error is this less the energy explained. Below `rounding`, it means nothing.
  double energy, rounding;
};

struct Stop {
  size_t n_sweeps, span;
  double flat, horizon, target, distance, gain, squared_error, degeneracy;
};

// Each has an entry for each model. All but the ridges are updated in place.
struct States {
  const double* ridges;
  double *squared_errors, *objectives, *streaks, *conditions, *changes, *n_sweeps, *has_stopped;
};

struct Job {
  Rules rules;
  Stop stop;
  size_t n_models, rank;
  // Each is (models, rank, the sum of the sizes), and is updated in place.
  double *factors, *previous;
  States states;
  // If not null, (models, size): each model sees the slices of `scaled_mode` times its row.
  const double* scales;
  size_t scaled_mode;
  std::function<bool()> is_interrupted;
};

enum class Outcome { kDone, kTooExact, kInterrupted };
