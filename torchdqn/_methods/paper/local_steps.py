from .method import StoppingRule

__all__ = ["StoppingRule"]
