"""The model of ``torchdqn fit``: from untidy tables to a logistic classifier, and back to new rows."""
