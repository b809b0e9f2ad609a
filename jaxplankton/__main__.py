"""`python -m jaxplankton`, the same as the `jaxplankton` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
