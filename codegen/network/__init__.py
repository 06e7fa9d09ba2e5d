"""What the counts and spacetime exports share.

program.py is their base class, and budget.py fits one to the flash. timebase.py, reduced.py
and forecasters.py cut a model down to blob words. reference.py and integer_*.py compute what
the C does, bit for bit. checks.py and events.py make the calls that `verify` sends.
"""
