"""The population, from the animals' stage ones."""
