"""The readers behind read_tensor and the command line, and the writers of the latter."""
