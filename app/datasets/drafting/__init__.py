"""A first spec for a file, with a comment on each guess."""
