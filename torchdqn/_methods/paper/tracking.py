from .method import DecayingTrigger, Tracking

__all__ = ["DecayingTrigger", "Tracking"]
