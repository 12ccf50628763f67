"""From a method's name and settings to its learner. Only `building` and `tuning` need Keras."""
