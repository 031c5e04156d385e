"""The fit, and each question that can be put to it, as kernels on one curve."""
