"""The learners and memories that the paper compares GPS with. docs/methods.md lists them."""

from gps_keras.learners.agem import AGEM
from gps_keras.learners.aser import ASER
from gps_keras.learners.dvc import DVC
from gps_keras.learners.er import ER
from gps_keras.learners.ewc import EWC
from gps_keras.learners.finetune import FineTune
from gps_keras.learners.lwf import LwF
from gps_keras.learners.mir import MIR
from gps_keras.learners.pcr import PCR
from gps_keras.memory.aser import ASERBuffer
from gps_keras.memory.none import NoMemory
from gps_keras.memory.ssd import SSDBuffer

__all__ = [
    "AGEM",
    "ASER",
    "DVC",
    "ER",
    "EWC",
    "MIR",
    "PCR",
    "ASERBuffer",
    "FineTune",
    "LwF",
    "NoMemory",
    "SSDBuffer",
]
