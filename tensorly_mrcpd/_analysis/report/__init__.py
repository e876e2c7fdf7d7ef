"""Judge the components of a model, and say so."""
