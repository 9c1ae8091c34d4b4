"""The registry cache: each worker's in-memory copy, so that no prediction waits for a database."""
