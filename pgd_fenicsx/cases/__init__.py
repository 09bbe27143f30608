"""Reads a problem and its goals from a case file, or from HotSpot's files.

The names in `__all__` are public.
"""

from pgd_fenicsx.cases.case import Case
from pgd_fenicsx.cases.case_file import read_case
from pgd_fenicsx.cases.hotspot.problem import read_hotspot

__all__ = ["Case", "read_case", "read_hotspot"]
