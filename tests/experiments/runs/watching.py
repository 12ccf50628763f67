"""Ways to look into a run and to disturb it."""

import keras

from gps_keras.experiments.runs.supervisor import Supervisor


def weights(config):
    learner = keras.saving.load_model(f"{config.output_dir}/model.keras")
    return [variable.numpy() for variable in learner.weights + learner.optimizer.variables]


def at_step(patch, number, action):
    begin = Supervisor.on_train_batch_begin

    def hooked(self, batch, logs=None):
        if self.model.steps.numpy() == number:
            action(self.model)
        begin(self, batch, logs)

    patch.setattr(Supervisor, "on_train_batch_begin", hooked)
