"""Learning what a batch shares. It calls the fit, which receives its result as columns."""
