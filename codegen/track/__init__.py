"""The track engine: a Kalman filter on a tag, from dead-reckoned steps and occasional GPS fixes.

`TagModel` in the trainer states the model, and `TagFilter` is the same filter in floats.
"""
