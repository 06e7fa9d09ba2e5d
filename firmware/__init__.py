"""The C runtime, the node application and its ports."""

from pathlib import Path

FOLDER = Path(__file__).parent
NODE = FOLDER / "library" / "src" / "node"  # the protocol and the slots, above the runtime
