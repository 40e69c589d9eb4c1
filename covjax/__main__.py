"""`python -m covjax` is the `covjax` command."""

from covjax.cli import main

if __name__ == "__main__":
    main()
