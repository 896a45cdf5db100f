"""Make docs/images/plotting.png by running the examples of docs/plotting.md."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    examples = re.findall(r"```python\n(.*?)```", (DOCS / "plotting.md").read_text(), re.DOTALL)
    with contextlib.chdir(DOCS / "images"):
        exec("\n".join(examples), {})
