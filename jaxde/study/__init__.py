"""Studies: grids of algorithms and problems, and the five papers' experiments."""

from jaxde.study.comparison import compare
from jaxde.study.reproduction import reproduce
from jaxde.study.study import Study

__all__ = ["Study", "compare", "reproduce"]
