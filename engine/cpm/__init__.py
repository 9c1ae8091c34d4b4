"""Cumulative probability models: their links, one on a tree's leaves, and the guide."""
