"""A plan as a switching order that can be read out, and followed by hand."""

from ssr.adapters.order.table import write_order
from ssr.adapters.order.terminal import order_lines

__all__ = ["order_lines", "write_order"]
