"""From a matrix for each sample, in files or in sheets, to their stack."""
