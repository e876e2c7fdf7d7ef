"""The public functions and classes. They check arguments, and hand each stage its own few."""
