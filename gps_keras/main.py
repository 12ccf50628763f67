"""Learns a data set task by task, and writes a run folder.

Usage: python -m gps_keras.main [flags]

With no flags it runs a demo on 5,000 digits. The same command resumes an unfinished run.
"""

import sys
from collections.abc import Sequence

from absl import flags

from gps_keras.commands.running import define_run_flags, require_only_flags, run_command
from gps_keras.commands.startup import start_tensorflow
from gps_keras.runs.config import RunConfig
from gps_keras.sweeps.watchdog import watching_the_sweep
from gps_keras.utils.errors import InputError


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    define_run_flags(values)

    def body(arguments: list[str]) -> None:
        require_only_flags(arguments)
        config = RunConfig(**values.flag_values_dict())
        if config.continue_from and not values["dataset"].present:
            raise InputError("--continue_from needs --dataset, the images to go on learning from.")
        from gps_keras.reports.reporting import write_run_report
        from gps_keras.runs.run import run

        with watching_the_sweep():
            run(config, before_tensorflow=start_tensorflow, write_report=write_run_report)

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
