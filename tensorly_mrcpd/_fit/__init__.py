"""Whole fits: the pipeline, its search and refinement, and the report."""
