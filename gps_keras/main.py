"""Learns a data set task by task, and writes a run folder.

Usage: python -m gps_keras.main [flags]

With no flags it runs a demo on 5,000 digits. The same command resumes an unfinished run.
"""

import dataclasses
import sys
from collections.abc import Sequence

from absl import flags

from gps_keras.commands.running import run_command
from gps_keras.commands.startup import start_tensorflow
from gps_keras.errors import InputError
from gps_keras.runs.config import RunConfig

_DEFINERS = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
}


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    for field in dataclasses.fields(RunConfig):
        define = _DEFINERS[field.metadata["kind"]]
        define(field.name, field.default, field.metadata["help"], flag_values=values)  # type: ignore[operator]

    def body(arguments: list[str]) -> None:
        if arguments:
            raise InputError(f"Unexpected argument {arguments[0]!r}. Write flags as --name=value.")
        config = RunConfig(**values.flag_values_dict())
        from gps_keras.runs.run import run

        run(config, before_tensorflow=start_tensorflow)

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
