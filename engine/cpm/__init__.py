"""Cumulative probability models: their links, and one fitted to a tree's leaves."""

from engine.cpm.leaves import separation_caution

__all__ = ["separation_caution"]
