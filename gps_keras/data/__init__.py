"""Data sets: found, decoded once, and handed over as memory-mapped arrays."""

from gps_keras.data.io.images import find_images, read_image
from gps_keras.data.load import load_dataset
from gps_keras.data.locations import default_data_dir
from gps_keras.data.source import ImageSet, Split

__all__ = ["ImageSet", "Split", "default_data_dir", "find_images", "load_dataset", "read_image"]
