"""The command line's readers and writers."""
