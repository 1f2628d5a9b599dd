#!/usr/bin/env python
"""The same as `loco test`."""

import sys

from locodet.cli import main

if __name__ == "__main__":
    sys.exit(main(["test", *sys.argv[1:]]))
