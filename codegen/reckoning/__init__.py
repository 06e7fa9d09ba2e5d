"""Dead reckoning on the tag. See docs/reckoning.md."""
