"""The adaptive forecaster: a "learner" for each sensor, which keeps learning from each reading.

steps.py has the method, and layout.py the state. fitting.py and effects.py train it.
"""
