"""What the random tests share.

PGD_EXAMPLES=1000 sets how many problems each test draws, and PGD_FIRST_SEED=1000 draws others.
"""

import os

EXAMPLES = int(os.environ.get("PGD_EXAMPLES", 20))
FIRST_SEED = int(os.environ.get("PGD_FIRST_SEED", 0))


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def skip_the_check(monkeypatch):
    """Let any pair pass as admissible, so that only the truth can show a fault in it."""
    for module in ("solving", "adapt.loop", "adapt.outcome"):
        monkeypatch.setattr(f"pgd_fenicsx.{module}.require_admissible", lambda d, pair: None)
