"""The paper's two problems, and the data that the logistic one trains on."""

from .._text import FileError
from ._dataset import Dataset, partition
from ._load import load_dataset
from ._objectives import Logistic, Quadratic

__all__ = ["Dataset", "FileError", "Logistic", "Quadratic", "load_dataset", "partition"]
