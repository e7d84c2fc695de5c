"""What the models share in checking a study before it is fitted."""
