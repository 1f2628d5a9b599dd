#!/usr/bin/env bash
# `loco test` on N processes of this node. Honours NNODES, NODE_RANK, MASTER_ADDR and PORT.
set -euo pipefail
if [ $# -lt 3 ]; then
    echo "Usage: $0 CONFIG CKPT N [options of loco test]" >&2
    exit 2
fi
. "$(dirname "$(readlink -f "$0")")/find_python.sh"
exec "$PYTHON" -m locodet test "$1" "$2" --processes "$3" "${@:4}"
