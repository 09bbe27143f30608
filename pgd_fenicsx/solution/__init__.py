"""What the user gets from a solve."""
