"""The layer below the application: HTTP connections, worker processes and shared metrics."""
