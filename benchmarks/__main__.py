"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all, each in a process of its own."""

import subprocess
import sys
from pathlib import Path


def main(wanted: list[str]) -> int:
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    names = [path.stem for path in modules if "\ndef main(" in path.read_text("utf-8")]
    if unknown := set(wanted) - set(names):
        sys.exit(f"no benchmark is called {', '.join(sorted(unknown))}; choose from {', '.join(names)}.")
    failed = [name for name in wanted or names if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"])]
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
