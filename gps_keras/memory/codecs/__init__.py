"""The forms in which a replay buffer stores images."""
