"""Minimises a quadratic functional over a sum of tensor-product spaces.

In-plane vectors are spread over the ranks in one of two ways. A *function* holds the same value
in every copy of an entry. A *functional* (a load, a residual, a matrix times a function) holds each
rank's own contribution. The sum over ranks of their local products is then their true product, so
the matrices need no assembly across ranks. Thickness vectors are whole on every rank.
"""
