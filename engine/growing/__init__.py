"""Growing a forest from a cohort: node scores, split search, single trees and pruning."""
