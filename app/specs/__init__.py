"""The spec, its file, and thresholds."""
