"""The methods that the paper compares GPS with, and some more. See docs/methods.md."""

from gps_keras.baselines.agem import AGEM
from gps_keras.baselines.aser import ASER, ASERBuffer
from gps_keras.baselines.common import HeadLearner, NoMemory
from gps_keras.baselines.derpp import DERPP
from gps_keras.baselines.dvc import DVC
from gps_keras.baselines.er import ER
from gps_keras.baselines.er_ace import ERACE
from gps_keras.baselines.ewc import EWC
from gps_keras.baselines.finetune import FineTune
from gps_keras.baselines.lwf import LwF
from gps_keras.baselines.mir import MIR
from gps_keras.baselines.pcr import PCR
from gps_keras.baselines.ssd import SSDBuffer

__all__ = [name for name in dir() if name[0].isupper()]
