"""Run the command as `python -m dmove`."""

from .cli import main

if __name__ == "__main__":
    main()
