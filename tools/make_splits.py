#!/usr/bin/env python
"""The same as `loco splits`."""

import sys

from locodet.cli import main

if __name__ == "__main__":
    sys.exit(main(["splits", *sys.argv[1:]]))
