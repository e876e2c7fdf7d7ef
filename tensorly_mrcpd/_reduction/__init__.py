"""The published method: group the modes, reduce to three, solve, and project back."""
