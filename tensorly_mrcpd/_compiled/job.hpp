// What a descent is asked to do, and what it gives back. `_optimize/state.py` explains the terms.
#pragma once

#include <functional>

#include "operands.hpp"

enum Role { kFree, kNonnegative, kFixed };

struct Rules {
  std::vector<int> roles;
  double ridge, stride;
  int balances;
  // The squared error is this less the energy explained. Below `least_error`, that is rounding.
  double energy, least_error;
};

struct Stop {
  size_t n_sweeps, span;
  double flat, horizon, target, change;
};

enum Outcome { kLimit, kStopped, kTooExact };

// A row of the caller's array of states.
struct State {
  double squared_error, objective, streak, change, n_sweeps, outcome;
};

struct Job {
  Rules rules;
  Stop stop;
  size_t n_models, rank;
  // Each is (models, rank, the sum of the sizes). They and the states are updated in place.
  double *factors, *previous;
  State* states;
  // If not null, (models, size): each model sees the slices of `scaled_mode` times its row.
  const double* scales;
  size_t scaled_mode;
  std::function<bool()> is_interrupted;
};
