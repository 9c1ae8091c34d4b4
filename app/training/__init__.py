"""From a spec and a dataset to a registered version; clusters; and importing a version."""
