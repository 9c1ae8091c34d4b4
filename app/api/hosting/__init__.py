"""Below the application: connections, worker processes, and the files that workers share."""
