"""A synthetic cohort, and the specs of two models to train on it."""
