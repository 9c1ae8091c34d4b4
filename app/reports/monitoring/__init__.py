"""Monitoring of a live version: drift detection, and its performance over time."""

DEFAULT_DAYS, MAX_DAYS = 30, 3650
"""The default and the greatest length of the window for drift detection."""

FALSE_ALARM_RATE = 0.02
"""The type I error rate of each of: a year of daily drift tests, change points, single periods."""
