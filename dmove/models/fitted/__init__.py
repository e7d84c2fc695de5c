"""What results may ask of a model after it is fitted."""
