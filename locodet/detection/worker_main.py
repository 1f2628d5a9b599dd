"""The module that torchrun starts."""

import sys
from pathlib import Path

from locodet.detection.worker import work

if __name__ == "__main__":
    sys.exit(work(Path(sys.argv[1])))
