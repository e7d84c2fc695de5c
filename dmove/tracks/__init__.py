"""From tables to fixes: their columns, times and errors, and which are dropped."""
