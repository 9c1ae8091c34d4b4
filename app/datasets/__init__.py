"""A table, read as a spec says; and the draft of a spec for a table."""
