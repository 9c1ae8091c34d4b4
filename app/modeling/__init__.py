"""Specs, training, loaded models and reports."""
