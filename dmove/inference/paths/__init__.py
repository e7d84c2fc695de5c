"""An animal's true path, from fixes with errors."""
