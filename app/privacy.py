"""What keeps an aggregate from telling of one patient."""

SMALLEST_GROUP = 20
"""The fewest patients that a stored count, or any figure of a report, may describe."""
