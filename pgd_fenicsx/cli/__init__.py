"""The command line, `pgd-fenicsx`."""
