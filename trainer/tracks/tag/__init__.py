"""The filter that runs on a tag, and how many fixes it needs."""
