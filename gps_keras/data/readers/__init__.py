"""One reader a format. Each turns a folder or an archive into a `Source`."""
