"""The public functions and classes. They check arguments, and hand on the work."""
