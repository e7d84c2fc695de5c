"""The studies of `dmove demo`."""
