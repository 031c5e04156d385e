"""Comparing groups of fitted curves."""
