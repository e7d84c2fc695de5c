"""Selection from a table of used and available rows that was prepared elsewhere."""
