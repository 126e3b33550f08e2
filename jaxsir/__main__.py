"""`python -m jaxsir` is the `jaxsir` command."""

from jaxsir.cli import main

if __name__ == "__main__":
    main()
