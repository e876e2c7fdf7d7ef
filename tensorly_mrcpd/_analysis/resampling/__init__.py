"""Refit a model to selections of its samples."""
