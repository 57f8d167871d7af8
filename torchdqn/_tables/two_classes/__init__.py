"""The data of the paper's logistic problem: numeric features, and labels of -1 and +1."""
