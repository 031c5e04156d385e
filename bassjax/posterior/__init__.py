"""Pure functions of one standardised curve and its mixture."""
