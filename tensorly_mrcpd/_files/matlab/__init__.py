"""The tensors among the variables of a MATLAB file."""
