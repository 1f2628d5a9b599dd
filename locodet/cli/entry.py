"""Arguments in, exit status out."""

import io
import sys
from collections.abc import Sequence

from locodet.cli.parser import build_parser
from locodet.common.errors import RunError, UserError, message_of
from locodet.common.processes.allocator import prefer_huge_pages
from locodet.common.processes.collector import own_this_process


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failed run and 130 for Ctrl-C."""
    args = build_parser().parse_args(argv)
    prefer_huge_pages()
    if argv is None:
        own_this_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may know only ASCII
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    try:
        return args.run(args) or 0
    except (UserError, RunError, OSError) as error:
        print(f"loco {args.command}: {message_of(error)}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        print(f"loco {args.command}: interrupted.", file=sys.stderr)
        return 130
