"""The command line: from a file to a report, a model, its loadings and a picture."""
