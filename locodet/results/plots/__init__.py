"""Charts of results, and pictures of predictions."""
