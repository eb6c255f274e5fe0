"""The hooks that tell PyInstaller what it cannot find by following imports."""

from pathlib import Path


def hook_folders() -> list[str]:
    """Return the folder of the hooks: the entry point ``pyinstaller40``."""
    return [str(Path(__file__).parent)]
