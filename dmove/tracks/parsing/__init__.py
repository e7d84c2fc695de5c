"""From one table of telemetry to fixes: its coordinates, ids, times and errors, and the rows that are no fixes."""
