"""Exchanges with the neighbours, sums over a spanning tree, and membership.

A process's ``Manager`` opens a ``Connection`` for each optimizer, trainer or command. The connection lets
ranks start, leave and return. A method sees only the ``Network`` that it gets from there.
"""
