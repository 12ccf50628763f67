"""This project's own replay method: its learner, buffer, codec, read-out and optimiser."""
