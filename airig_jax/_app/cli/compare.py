"""`airig compare`, which reports compilation times and so must not use the cache."""

import argparse

from ..compare import command
from .runtime import jax_session


def execute(args: argparse.Namespace) -> int:
    with jax_session(cache=False):
        return command.execute(args)
