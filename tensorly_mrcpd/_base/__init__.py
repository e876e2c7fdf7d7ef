"""Backends and placement, small linear algebra, and what every layer shows or checks."""
