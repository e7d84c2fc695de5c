"""Addresses, Zarr arrays and output files, on a disk or an object store."""
