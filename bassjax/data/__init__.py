"""The input: checking, sorting, scaling and padding it, its labels and its calendar."""
