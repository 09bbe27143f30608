"""The ways of finding admissible pairs with a small error. `choice` picks one."""
