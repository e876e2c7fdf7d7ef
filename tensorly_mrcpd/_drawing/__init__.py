"""The picture of a model's loadings. It needs matplotlib."""
