"""The mode loop, and ESTIMATE, MARK, REFINE."""
