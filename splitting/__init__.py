"""Replace N(0, 1) by a mixture of narrower Gaussians.

The modules `exact`, `asymptotics`, `table` and `tabulate` open up the L² method itself.
"""

from splitting import asymptotics, exact, table
from splitting.approximation import Approximation, refine
from splitting.closed_form import AsymptoticSplitter
from splitting.equiprobable import TuggleSplitter
from splitting.fitting import fit
from splitting.l2 import L2Splitter
from splitting.moment_matching import (
    BinomialSplitter,
    FaubelSplitter,
    LeutnantSplitter,
    VishwajeetSplitter,
)
from splitting.optimised import DeMarsSplitter, HuberSplitter, VittaldevRussellSplitter
from splitting.spacing import StretchedSplitter
from splitting.split import Split, Splitter

__all__ = [
    "Approximation",
    "AsymptoticSplitter",
    "BinomialSplitter",
    "DeMarsSplitter",
    "FaubelSplitter",
    "HuberSplitter",
    "L2Splitter",
    "LeutnantSplitter",
    "Split",
    "Splitter",
    "StretchedSplitter",
    "TuggleSplitter",
    "VishwajeetSplitter",
    "VittaldevRussellSplitter",
    "asymptotics",
    "exact",
    "fit",
    "refine",
    "table",
]
