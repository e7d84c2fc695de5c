"""--split: the periods of each animal, as tracks of their own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Period:
    animal: str
    name: str  # Its values of the variables that split, such as "2007, winter".


def split_names(split: str | None) -> list[str]:
    return [name.strip(" `") for name in split.split("+")] if split else []
