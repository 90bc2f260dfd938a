"""`python -m ritz` is the `ritz` command."""

from ritz.cli import main

if __name__ == "__main__":
    main()
