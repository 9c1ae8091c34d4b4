"""Tuning: the settings to try, their score, the search, and the choice."""
