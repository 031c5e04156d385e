"""The numerics of one curve given its model: its field, priors, sweeps and mixture."""
