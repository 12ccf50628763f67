"""Files, archives, images, text and downloads, whichever data set they belong to."""
