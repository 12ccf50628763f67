"""The data readers' decoding rule, in TensorFlow operations for the SavedModel."""

import tensorflow as tf

_ORIENTATION_TAG = 0x0112
_XMP_TAG = b"tiff:Orientation"
_EXIF_BYTES = 2**16
_ENTRY_BYTES = 12
_COLOUR_TYPE_OFFSET = 25


def decode(encoded: tf.Tensor, channels: int) -> tf.Tensor:
    """A JPEG or PNG file's bytes as upright uint8 (H, W, channels), with alpha laid over white."""

    def jpeg() -> tf.Tensor:
        # The default method is faster, and differs from Pillow's by several levels.
        image = tf.io.decode_jpeg(encoded, 3, dct_method="INTEGER_ACCURATE")
        return _upright(image, _orientation(encoded, b"Exif\0\0"))

    def over_white() -> tf.Tensor:
        image = tf.cast(tf.io.decode_png(encoded, 4), tf.float32)
        alpha = image[..., 3:] / 255
        return tf.cast(tf.round(image[..., :3] * alpha + 255 * (1 - alpha)), tf.uint8)

    def deep_grey() -> tf.Tensor:
        values = tf.cast(tf.io.decode_png(encoded, 1, tf.uint16), tf.int32)
        spare_bits = 4 * tf.reduce_sum(tf.cast(tf.reduce_max(values) >= [2**8, 2**12], tf.int32))
        return tf.tile(tf.cast(tf.bitwise.right_shift(values, spare_bits), tf.uint8), [1, 1, 3])

    def png() -> tf.Tensor:
        # Asked for an alpha channel, TensorFlow makes files of under 8 bits nearly transparent.
        header = tf.strings.split(encoded, b"IDAT", maxsplit=1)[0]
        colour_type = tf.strings.substr(header, _COLOUR_TYPE_OFFSET, 1)
        has_alpha = tf.reduce_any(colour_type == [b"\4", b"\6"])
        has_alpha |= tf.size(tf.strings.split(header, b"tRNS")) > 1
        image = tf.cond(has_alpha, over_white, lambda: tf.io.decode_png(encoded, 3))
        is_deep_grey = tf.strings.substr(header, _COLOUR_TYPE_OFFSET - 1, 2) == b"\x10\0"
        image = tf.cond(is_deep_grey & ~has_alpha, deep_grey, lambda: image)
        return _upright(image, _orientation(encoded, b"eXIf"))

    is_jpeg = tf.strings.substr(encoded, 0, 3) == b"\xff\xd8\xff"
    is_png = tf.strings.substr(encoded, 0, 4) == b"\x89PNG"
    with tf.control_dependencies([tf.Assert(is_jpeg | is_png, ["Expected JPEG or PNG bytes."])]):
        image = tf.cond(is_jpeg, jpeg, png)
    return tf.image.rgb_to_grayscale(image) if channels == 1 else image


def _orientation(encoded: tf.Tensor, marker: bytes) -> tf.Tensor:
    """The orientation tag of the EXIF block that follows `marker`, else XMP's, else 0."""
    block = tf.strings.split(tf.strings.join([encoded, marker]), marker, maxsplit=1)[1]
    order = tf.strings.substr(block, 0, 4)
    little_endian = order == b"II*\0"
    values = tf.cast(tf.io.decode_raw(block, tf.uint8, fixed_length=_EXIF_BYTES), tf.int64)

    def number(offset: tf.Tensor, size: int) -> tf.Tensor:
        place = tf.range(size, dtype=tf.int64)
        digits = tf.gather(values, tf.minimum(offset[..., None] + place, _EXIF_BYTES - 1))
        return tf.reduce_sum(digits * 256 ** tf.where(little_endian, place, place[::-1]), -1)

    directory = number(tf.constant(4, tf.int64), 4)
    entries = directory + 2 + _ENTRY_BYTES * tf.range(number(directory, 2))
    wanted = (number(entries, 2) == _ORIENTATION_TAG) & (little_endian | (order == b"MM\0*"))
    exif = tf.reduce_sum(number(entries + 8, 2) * tf.cast(wanted, tf.int64))
    after = tf.strings.split(tf.strings.join([encoded, _XMP_TAG]), _XMP_TAG, maxsplit=1)[1]
    text = tf.cast(tf.io.decode_raw(after, tf.uint8, fixed_length=3), tf.int64)
    xmp = tf.where(text[0] == ord(">"), text[1], text[2]) - ord("0")
    return tf.where(tf.reduce_any(wanted), exif, xmp)


def _upright(image: tf.Tensor, orientation: tf.Tensor) -> tf.Tensor:
    def among(*codes: int) -> tf.Tensor:
        return tf.reduce_any(orientation == tf.constant(codes, tf.int64))

    image = tf.transpose(image, tf.where(among(5, 6, 7, 8), [1, 0, 2], [0, 1, 2]))
    mirrored_axes = tf.where([among(3, 4, 7, 8), among(2, 3, 6, 7)])[:, 0]
    return tf.ensure_shape(tf.reverse(image, mirrored_axes), [None, None, 3])
