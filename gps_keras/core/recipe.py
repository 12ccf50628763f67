"""What a method's builder is given."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a learner is built from. A setting that the method does not have is 0.

    Only a frozen method gets an `encoder`. Any other has --encoder put into what it has built.
    """

    image_shape: tuple[int, int, int]
    classes: int
    buffer: int
    factor: int
    replay_batch_size: int
    seed: int
    candidates: int = 0
    encoder: Any = None
