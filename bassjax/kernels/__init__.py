"""What is compiled: the fit and each question, with the way back to the data's units."""
