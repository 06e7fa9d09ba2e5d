"""Export a model that forecasts counts at sensors: its blob, and a Python copy of its C."""
