"""A loaded version: its inputs, its predictions, what-if, and the catalog of versions."""
