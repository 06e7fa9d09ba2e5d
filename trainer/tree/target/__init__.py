"""The scale on which the target is modelled: transforms, trends, and the way back."""
