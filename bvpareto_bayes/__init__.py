"""Bayesian inference for heavy-tailed quantities hit by common shocks.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that ``import bvpareto_bayes`` is
instant and only what needs PyMC loads it.
"""

from bvpareto_bayes.support import home as _home

__version__ = "0.3.0"

_home.shelter()


def __getattr__(name: str) -> object:
    import lazy_loader

    namespace = globals()
    namespace["__getattr__"], _, namespace["__all__"] = lazy_loader.attach_stub(__name__, __file__)
    return namespace[name] if name == "__all__" else namespace["__getattr__"](name)


def __dir__() -> list[str]:
    return [*(globals().get("__all__") or __getattr__("__all__")), "__version__"]
