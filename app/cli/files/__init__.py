"""`wrf predict`: from a file of patients to one of predictions, here or at a running service."""
