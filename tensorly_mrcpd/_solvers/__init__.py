"""Steps that improve a model, and the constraints that they keep."""
