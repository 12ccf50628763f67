"""Random views of images, each drawn on its own, in operations that XLA compiles."""

import dataclasses
import math
from collections.abc import Callable

import tensorflow as tf

from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws

_CROP_ATTEMPTS = 10
_LOG_ASPECT_LIMIT = math.log(4 / 3)
_GREY_WEIGHTS = (0.299, 0.587, 0.114)


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """A resized crop, a flip, colour jitter and greyscale. The defaults are SCR's.

    Colour follows kornia 0.4.1, which SCR was published with: brightness is added, contrast
    multiplies, and the four steps run in one random order a batch.

    Args:
        min_area: The smallest share of the image that a crop keeps.
        jitter: The largest change of brightness, contrast and saturation.
        hue: The largest change of hue, in turns.
        grey_chance: How often an image loses its colour.
        jitter_chance: How often an image's colours change.
        blends: Colour as in torchvision, where each change but the hue's blends the image with
            black, its mean grey or its own grey.
        shared: One draw serves the whole batch.
        flip: Whether half of the images are mirrored.

    Example:
        >>> mild = Augmentation(min_area=0.75, jitter=0, hue=0, grey_chance=0)
    """

    min_area: float = 0.2
    jitter: float = 0.4
    hue: float = 0.1
    grey_chance: float = 0.2
    jitter_chance: float = 0.8
    blends: bool = False
    shared: bool = False
    flip: bool = True

    def __call__(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        """Augments float images (N, H, W, C) with values from 0 to 1."""
        count = 1 if self.shared else tf.shape(images)[0]
        boxes = draw_boxes(count, images.shape[1], images.shape[2], self.min_area, draws)
        images = resized_crop(images, boxes, draws.uniform([count]) < 0.5 * self.flip)
        if self.jitter or self.hue:
            limits = tf.constant([self.jitter, self.jitter, self.jitter, self.hue])
            jittered = tf.cast(draws.uniform([count, 1]) < self.jitter_chance, tf.float32)
            changes = draws.uniform([count, 4], -1, 1) * limits * jittered
            order = tf.argsort(draws.uniform([4]))
            images = jitter_colours(images, changes, order, self.blends, draws.xla)
        if self.grey_chance and images.shape[-1] == 3:
            loses_colour = draws.uniform([count, 1, 1, 1]) < self.grey_chance
            images = tf.where(loses_colour, _grey(images), images)
        return images

    def of(self, batch: Batch, draws: Draws) -> Batch:
        """The batch with its images augmented."""
        return batch._replace(images=self(batch.images, draws))

    def with_views(self, batch: Batch, draws: Draws) -> Batch:
        """The batch's rows, then an augmented copy of each."""
        return batch.join(self.of(batch, draws))


def draw_boxes(
    count: tf.Tensor, height: int, width: int, min_area: float, draws: Draws
) -> tf.Tensor:
    """Returns (count, 4) whole-pixel boxes as top, left, height, width.

    Each is the first of ten draws that is smaller than the image on both sides, else the image.
    """
    whole = tf.constant([height, width], tf.float32)
    area = draws.uniform([count, _CROP_ATTEMPTS], min_area, 1) * (height * width)
    aspect = tf.exp(draws.uniform([count, _CROP_ATTEMPTS], -_LOG_ASPECT_LIMIT, _LOG_ASPECT_LIMIT))
    sides = tf.floor(tf.sqrt(tf.stack([area / aspect, area * aspect], -1)))
    fits = tf.reduce_all((sides >= 1) & (sides < whole), -1, keepdims=True)
    first = fits & (tf.cumsum(tf.cast(fits, tf.float32), 1) == 1)
    sides = tf.where(tf.reduce_any(fits, 1), tf.reduce_sum(tf.where(first, sides, 0.0), 1), whole)
    corner = tf.floor(draws.uniform([count, 2]) * (whole - sides + 1))
    return tf.concat([corner, sides], 1)


def resized_crop(images: tf.Tensor, boxes: tf.Tensor, flip: tf.Tensor) -> tf.Tensor:
    """Stretches each image's box bilinearly over the whole image, mirrored where `flip` is set."""
    # `tf.image.crop_and_resize` does not compile under XLA; two matrix products do.
    _, height, width, channels = images.shape
    rows = _bilinear_weights(boxes[:, 0], boxes[:, 2], height)
    columns = _bilinear_weights(boxes[:, 1], boxes[:, 3], width)
    columns = tf.where(flip[:, None, None], tf.reverse(columns, [1]), columns)
    images = rows @ tf.reshape(images, [-1, height, width * channels])
    images = tf.transpose(tf.reshape(images, [-1, height, width, channels]), [0, 2, 1, 3])
    images = columns @ tf.reshape(images, [-1, width, height * channels])
    return tf.transpose(tf.reshape(images, [-1, width, height, channels]), [0, 2, 1, 3])


def jitter_colours(
    images: tf.Tensor, changes: tf.Tensor, order: tf.Tensor, blends: bool = False, xla: bool = False
) -> tf.Tensor:
    """Applies `changes` (N, 4) of brightness, contrast, saturation and hue, in `order` (4,).

    Images that are not RGB get the first two only.
    """
    brightness, contrast, saturation, hue = tf.unstack(changes[:, :, None, None], axis=1)

    def in_hsv(images: tf.Tensor, turn: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
        if images.shape[-1] != 3:
            return images
        h, s, v = tf.unstack(tf.image.rgb_to_hsv(images), axis=-1)
        h = h + turn
        return tf.image.hsv_to_rgb(tf.stack([h - tf.floor(h), tf.minimum(s * scale, 1), v], -1))

    def blend(images: tf.Tensor, other: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        return images + (images - other) * change[..., None]

    def choices(images: tf.Tensor) -> list[Callable[[], tf.Tensor]]:
        if blends:
            first_three = [
                lambda: blend(images, 0.0, brightness),
                lambda: blend(images, tf.reduce_mean(_grey(images), [1, 2, 3], True), contrast),
                lambda: blend(images, _grey(images), saturation),
            ]
        else:
            first_three = [
                lambda: images + brightness[..., None],
                lambda: images * (1 + contrast[..., None]),
                lambda: in_hsv(images, 0.0, 1 + saturation),
            ]
        return [*first_three, lambda: in_hsv(images, hue, 1.0)]

    if xla:
        # A branch makes the host wait for a GPU, where working out all four costs next to nothing.
        for choice in tf.unstack(order):
            results = [each() for each in choices(images)]
            for index, result in enumerate(results):
                images = tf.where(choice == index, tf.clip_by_value(result, 0, 1), images)
        return images

    def apply(step: tf.Tensor, images: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        changed = tf.switch_case(tf.gather(order, step), choices(images))
        return step + 1, tf.ensure_shape(tf.clip_by_value(changed, 0, 1), images.shape)

    return tf.while_loop(lambda step, _: step < 4, apply, (0, images))[1]


def _grey(images: tf.Tensor) -> tf.Tensor:
    if images.shape[-1] != 3:
        return images
    return tf.tensordot(images, tf.constant([[w] * 3 for w in _GREY_WEIGHTS]), 1)


def _bilinear_weights(start: tf.Tensor, length: tf.Tensor, side: int) -> tf.Tensor:
    pixels = tf.range(side, dtype=tf.float32)
    within = tf.clip_by_value((pixels + 0.5) * length[:, None] / side - 0.5, 0, length[:, None] - 1)
    return tf.nn.relu(1 - tf.abs((start[:, None] + within)[..., None] - pixels))
