"""Reads the files of a steady run of HotSpot, and states the true geometry as a problem."""
