"""The tensor: where it lies, how a pass walks over it, and how it is compressed."""
