"""`python -m csqpt_torch` is the command `csqpt`."""

import sys

from csqpt_torch._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
