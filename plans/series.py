"""The former home of `acquire_series`."""

from plans.acquisition import acquire_series

__all__ = ["acquire_series"]
