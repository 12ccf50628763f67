"""What a run leaves on disk, which both later runs and models start from."""
