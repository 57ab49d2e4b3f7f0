#!/usr/bin/env bash
# Runs the kernels' tests with bounds checks and AddressSanitizer, in a temporary copy of the tree.
# Needs Linux and GCC. Arguments replace the list of tests; PYTHON names the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-$PWD/.venv/bin/python}
[ $# -gt 0 ] || set -- tests/{kernels,arithmetic,proof/test_{step_rule,closed_forms,wide_flights}.py,heuristic/test_estimate_algebra.py}

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -c --exclude='*.so' --exclude=__pycache__ \
    benchmarks campaigns cython_ext docs rigor tests LICENSE README.md pyproject.toml setup.py |
    tar -x -C "$copy"
cd "$copy"
RIGOR_CHECKED=1 "$python" setup.py --quiet build_ext --inplace --parallel 1

# The interpreter is not instrumented, so the runtime must be loaded first, and Python's own
# allocator would hide overruns. Python frees little at exit, so leaks are not looked for.
# Bytes of 255 are NaN in binary64 and binary32, so a read of new memory spoils its result.
options=detect_leaks=0:malloc_fill_byte=255:max_malloc_fill_size=2147483647
sanitized() {
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=$options \
        PYTHONMALLOC=malloc PYTHONPATH=$copy "$python" "$@"
}

# An installed rigor must not stand in for the copy.
loaded=$(sanitized -c 'import rigor.kernels.rigorous.model as model; print(model.__file__)')
grep -q __asan_report "$loaded" || { echo "$loaded is not instrumented" >&2; exit 1; }

# The sanitizer's report goes to the file descriptor, which pytest would otherwise swallow.
sanitized -m pytest -q --capture=sys "$@"
