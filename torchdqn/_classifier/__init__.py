"""The one pipeline from tables to examples, and the model of ``torchdqn fit``.

``cells`` reads the numbers, ``survey`` matches the sites' columns and finds the label, ``agreement`` settles
the classes and the ``encoding``, and ``scaling`` standardises. ``solve`` and ``load_dataset`` run it with
``Choices(strict=True)``, which refuses all that ``fit`` would guess at or mend.
"""
