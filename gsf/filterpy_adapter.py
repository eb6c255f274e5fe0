"""The path under which pickles of format 1 name the filterpy adapter."""

from gsf.adapters.filterpy import FilterpyFilter
from gsf.adapters.filterpy_source import WithArguments as _WithArguments

__all__ = ["FilterpyFilter", "_WithArguments"]
