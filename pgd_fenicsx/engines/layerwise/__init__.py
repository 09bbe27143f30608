"""The engine that solves for all thickness unknowns at once, on the same two meshes.

It suits plates whose layers differ in the plane, and is the only one for voids, contacts and mixed
conditions. docs/method.md describes it.
"""
