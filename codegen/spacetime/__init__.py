"""Export a GP over space and time: its blob, and a Python copy of its C."""
