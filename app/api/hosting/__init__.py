"""The layer below the application: connections, TLS, worker processes and the log's queue."""
