"""Calibration reports: their schema, their metrics, and the findings that follow from those."""
