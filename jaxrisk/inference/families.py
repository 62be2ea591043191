"""The families of portfolio models have estimators and results of their own."""

from jaxrisk.models import Model, core


def load_family(model: Model) -> None:
    """Importing those families registers them. A fit to one series need not wait for that."""
    if core.has_assets(model):
        from jaxrisk.inference import factors, panels, two_step  # noqa: F401
