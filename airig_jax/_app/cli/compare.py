"""`airig compare`, which reports compilation times and so must not use the cache."""

import argparse

from . import comparison
from .runtime import jax_session


def execute(args: argparse.Namespace) -> int:
    with jax_session(cache=False):
        return comparison.execute(args)
