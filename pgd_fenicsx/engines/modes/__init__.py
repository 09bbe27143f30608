"""Proper Generalized Decomposition proper: expansions that grow by one product at a time."""
