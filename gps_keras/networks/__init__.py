"""Networks, losses and augmentation."""
