"""Tables from files of any kind, before their columns have a meaning."""
