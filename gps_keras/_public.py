"""Where the names in `gps_keras.__all__` come from. Importing this imports TensorFlow."""

from gps_keras import baselines
from gps_keras.evaluation.ncm_callback import NCMCallback
from gps_keras.learners.gps_plus import GPSPlus
from gps_keras.learners.learner import Learner
from gps_keras.learners.registry import Method, register_method
from gps_keras.learners.scr import SCR
from gps_keras.learners.slda import SLDA
from gps_keras.learners.slda_plus import SLDAPlus
from gps_keras.memory.balanced import BalancedBuffer
from gps_keras.memory.codecs.dct import DCTCodec
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.pretrained import load_backbone
from gps_keras.networks.resnet import reduced_resnet18
from gps_keras.sampling.grid import grid_concat, upsample
from gps_keras.sampling.layer import GPSLayer
from gps_keras.sampling.transform import gps_transform
from gps_keras.teaching.classifier import ImageClassifier
from gps_keras.utils.errors import InputError
