#!/usr/bin/env bash
# `loco train` on N processes of this node. Honours NNODES, NODE_RANK, MASTER_ADDR and PORT.
set -euo pipefail
if [ $# -lt 2 ]; then
    echo "Usage: $0 CONFIG N [options of loco train]" >&2
    exit 2
fi
. "$(dirname "$(readlink -f "$0")")/find_python.sh"
exec "$PYTHON" -m locodet train "$1" --processes "$2" "${@:3}"
