"""Choose the rank or the penalty, by what fits show on data that they have not seen."""
