"""`python -m rtclean` does what the `rtclean` command does."""

from rtclean.cli import main

if __name__ == "__main__":
    main()
