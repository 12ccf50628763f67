"""The engineer's entrance: `ImageClassifier`, and the work that it shares with its commands."""
