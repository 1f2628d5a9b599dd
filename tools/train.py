#!/usr/bin/env python
"""The same as `loco train`."""

import sys

from locodet.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
