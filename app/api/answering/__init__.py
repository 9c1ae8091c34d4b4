"""From the body of a request about patients to its answer."""
