"""Coefficients and loads, in a form that outlives refinement, and their stand-ins on a mesh."""
