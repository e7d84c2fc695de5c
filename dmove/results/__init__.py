"""What users read and publish: tables, plots, reports, maps and validation."""
