"""The minimum group size, which keeps an aggregate from disclosing one patient."""

SMALLEST_GROUP = 20
"""The fewest patients that a stored count, or any metric of a report, may describe."""
