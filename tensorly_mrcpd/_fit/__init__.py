"""One fit. `fit.py` is the algorithm, and the other modules are its steps."""
