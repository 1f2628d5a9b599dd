#!/usr/bin/env python
"""The same as `loco convert`."""

import sys

from locodet.cli import main

if __name__ == "__main__":
    sys.exit(main(["convert", *sys.argv[1:]]))
