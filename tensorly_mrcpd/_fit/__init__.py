"""One fit: its route, its start, and the minimisation."""
