"""The glue between the methods and torch.optim."""
