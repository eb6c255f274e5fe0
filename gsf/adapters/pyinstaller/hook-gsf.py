"""Bundle the kernels, which load by name, with the source that stamps their cache and the cache."""

from pathlib import Path

from PyInstaller.utils.hooks import collect_submodules

import gsf
from gsf.kernels.compiler.cache import folders, source_files

hiddenimports = collect_submodules("gsf.kernels")

_root = Path(gsf.__file__).parents[1]
datas = [(str(file), str(file.parent.relative_to(_root))) for file in source_files()]
datas += [
    (str(file), "gsf/kernels/__pycache__")
    for folder in folders().read
    for file in folder.glob("*.nb[ic]")
]
