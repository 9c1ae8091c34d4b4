"""The encoder: from records, of a file or of a request, to features and observations."""
