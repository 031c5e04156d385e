"""The report: one HTML file in which to browse a fit."""
