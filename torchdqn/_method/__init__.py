"""The mathematics, from one node's view: tensors in, tensors out."""
