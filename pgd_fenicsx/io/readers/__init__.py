"""Reads mesh files, on one rank. Each format gives `Contents`, which `plane` makes into a mesh."""
