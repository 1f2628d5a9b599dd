#!/usr/bin/env python
"""The same as `loco table`."""

import sys

from locodet.cli import main

if __name__ == "__main__":
    sys.exit(main(["table", *sys.argv[1:]]))
