"""Benchmarks of tensorly-mrcpd; run `python -m benchmarks --help` from the checkout."""
