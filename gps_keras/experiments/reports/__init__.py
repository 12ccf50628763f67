"""Tables, figures and pages made from runs. Only `plots.capture` imports TensorFlow."""
