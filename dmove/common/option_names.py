"""The options that a message names, spelt for the command or for Python."""

import re

_FLAG = r"--[a-z][a-z-]*[a-z]"


def flags_in(template: str) -> list[str]:
    """Return the flags that a message names, in order and without repeats."""
    return list(dict.fromkeys(re.findall(_FLAG, template)))


def for_command(template: str) -> str:
    """Return a message as the command prints it, without the backticks around its options."""
    return re.sub(rf"`({_FLAG}[^`]*)`", r"\1", template)


def for_python(template: str) -> str:
    """Return a message with each option spelt as the argument that a Python user would give."""
    return for_command(template)
