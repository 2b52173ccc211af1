"""The IOC behind `cdash ioc`: one rig's devices, and corrections at an operator's command."""

from .ioc import Ioc, operator_screen

__all__ = ["Ioc", "operator_screen"]
