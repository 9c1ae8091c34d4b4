"""A version after it has gone live: who it is asked about, and how it fares as time passes."""

DEFAULT_DAYS, MOST_DAYS = 30, 3650
"""The length of a window of drift."""

FALSE_ALARM_RATE = 0.02
"""Of each kind of monitoring: drift in a year of daily looks, change points, and single periods."""
