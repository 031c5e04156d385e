"""What users hold: results, predictions and populations, and their saved form."""
