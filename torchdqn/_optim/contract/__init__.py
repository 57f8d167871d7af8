"""The ``torch.optim`` contract: arguments, groups, closures, hooks and ``state_dict``."""
