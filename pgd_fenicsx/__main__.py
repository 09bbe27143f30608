"""Runs the command line as `python -m pgd_fenicsx`."""

from pgd_fenicsx.cli.commands import main

if __name__ == "__main__":
    raise SystemExit(main())
