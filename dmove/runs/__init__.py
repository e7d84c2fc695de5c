"""The run store, the tasks that fill it, and the cluster that runs them."""
