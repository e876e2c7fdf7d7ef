"""From cells to a tensor: long and wide tables, and stacks of matrices."""
