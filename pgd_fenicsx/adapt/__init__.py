"""The adaptive loop, and all that steers it. None of it can affect the guarantee."""
