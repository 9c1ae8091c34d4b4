"""What a worker keeps of the registry in memory, so that predicting waits for no database."""
