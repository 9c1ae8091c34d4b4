"""Cumulative probability models: link functions, CPM leaves, and the guide."""
