"""A version after it has gone live: who it is asked about, and how it fares as time passes."""

DEFAULT_DAYS, MOST_DAYS = 30, 3650
"""The length of a window of drift."""
