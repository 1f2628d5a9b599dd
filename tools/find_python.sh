# Sets PYTHON, unless it is set: the checkout's .venv if no environment with `loco` is active.
root="$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")"
if [ -z "${PYTHON:-}" ]; then
    PYTHON=python3
    if ! command -v loco >/dev/null && [ -x "$root/.venv/bin/python" ]; then
        PYTHON="$root/.venv/bin/python"
    fi
fi
export PYTHONPATH="$root${PYTHONPATH:+:$PYTHONPATH}"
