"""Tests on the residuals, and the warnings that follow from them."""
