"""`python -m airig_jax`, the same as `airig`."""

import sys

from ._app.cli import main

if __name__ == "__main__":
    sys.exit(main())
