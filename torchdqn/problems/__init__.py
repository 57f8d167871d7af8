"""The paper's two problems, and the data that the logistic one trains on."""

from torchdqn._text import FileError
from torchdqn.problems._dataset import Dataset, partition
from torchdqn.problems._load import load_dataset
from torchdqn.problems._objectives import Logistic, Quadratic

__all__ = ["Dataset", "FileError", "Logistic", "Quadratic", "load_dataset", "partition"]
