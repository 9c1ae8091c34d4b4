"""Handling of prediction requests, from the request's body to the response."""
