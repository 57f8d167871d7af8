"""Exchanges with the neighbours, sums over a spanning tree, and membership.

A method sees only a ``Network``. A ``Connection`` owns two of them, and lets ranks start, leave and return.
"""
