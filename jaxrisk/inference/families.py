"""Steps of estimation that a family of models may replace with its own."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from jaxrisk.models import Model

Result = TypeVar("Result")

# They register themselves on import, which a fit to one series need not wait for.
_PORTFOLIO_FAMILIES = ("factors", "two_step")


class ByFamily(Generic[Result]):
    """`functools.singledispatch` on a model."""

    def __init__(self, usual: Callable[..., Result]) -> None:
        self._dispatch = functools.singledispatch(usual)
        self.register = self._dispatch.register

    def __call__(self, model: Model, *args: Any) -> Result:
        if model.multivariate:
            for family in _PORTFOLIO_FAMILIES:
                importlib.import_module(f"jaxrisk.inference.{family}")
        return self._dispatch(model, *args)
