"""Finite element spaces and UFL forms on ω and on I: turns a model into input for `tensor`."""
