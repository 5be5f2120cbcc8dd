"""Scikit-learn's images of 8 x 8 pixels, split for training and for validation."""

import numpy as np
from sklearn.datasets import load_digits

_images, _labels = load_digits(return_X_y=True)
_images, _labels = np.float32(_images / 16), np.int32(_labels)
TRAINING = {"image": _images[:1024], "label": _labels[:1024]}
VALIDATION = {"image": _images[1024:], "label": _labels[1024:]}
