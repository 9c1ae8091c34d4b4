"""Calibration reports: their schema, their figures, and the sentences that follow."""
