"""What is compiled: the fit and each query, with the way back to the data's units."""
