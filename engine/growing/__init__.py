"""From a cohort to a forest: a node's scores, its split, one tree, pruning, and all trees."""
