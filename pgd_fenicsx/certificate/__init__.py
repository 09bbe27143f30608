"""All that the guarantee rests on. Read it beside docs/method.md.

`pair` says what is certified, and `admissibility` checks it. `energy` bounds its error, with the
terms of `oscillation`, `coefficients` and `rounding`, and `goal` turns two pairs into an interval.
Nothing here trusts an engine, and nothing here steers one.
"""
