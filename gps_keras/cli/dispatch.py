"""The `gps-keras <command>` program."""

import importlib
import sys

from gps_keras.cli import COMMANDS
from gps_keras.utils import VERSION


def main() -> int:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in COMMANDS:
        module = importlib.import_module(f"gps_keras.{command}")
        return int(module.main([f"gps-keras {command}", *arguments]))
    if command == "--version":
        print(VERSION)
        return 0
    if command in ("-h", "--help"):
        print("Usage: gps-keras <command> [flags]\n")
        for name, summary in COMMANDS.items():
            print(f"  {name:<10}{summary}")
        print("\nEach command has its own --help.")
        return 0
    print(f"Error: {command!r} is not a command. Use {', '.join(COMMANDS)}.", file=sys.stderr)
    return 2
