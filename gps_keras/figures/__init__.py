"""Tables, figures and pages made from runs. Only `capture` imports TensorFlow."""
