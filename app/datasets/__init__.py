"""Reading a table by its spec, checking its data quality, and drafting a spec for a table."""
