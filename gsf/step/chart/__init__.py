"""The edge of a step, where quaternions become the coordinates of a chart and back.

The step itself sees an ordinary mixture and ordinary models; see `gsf.base.chart`.
"""
