"""The dashboard, /metrics and /healthz."""

from rtclean.web.server import Dashboard

__all__ = ["Dashboard"]
