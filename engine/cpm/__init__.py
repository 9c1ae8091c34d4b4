"""Cumulative probability models: their links, one on a tree's leaves, and the guide."""

from engine.cpm.guide import effects_at, slots_of
from engine.cpm.leaves import separation_caution

__all__ = ["effects_at", "separation_caution", "slots_of"]
