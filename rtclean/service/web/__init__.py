"""The dashboard, /metrics and /healthz."""

from rtclean.service.web.server import Dashboard

__all__ = ["Dashboard"]
