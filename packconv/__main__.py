"""``python -m packconv``."""

import sys

from packconv._cli import main

if __name__ == "__main__":
    sys.exit(main())
