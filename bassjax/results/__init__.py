"""What users hold: results, predictions, plots, exports and saved fits."""
