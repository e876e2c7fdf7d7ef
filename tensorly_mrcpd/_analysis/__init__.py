"""What is asked of fits: the report, the rank, standard errors, scores and gradients."""
