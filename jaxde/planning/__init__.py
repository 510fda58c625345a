"""Searches for few, costly evaluations. They run in NumPy, and each waits only for its own points.

A search is a generator: it yields points of the unit cube, and is sent their ``Outcomes``.
"""
