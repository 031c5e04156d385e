"""One method of inference per file, each written for one standardised curve."""
