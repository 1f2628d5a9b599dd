"""The whole chain at a scale that suits a CPU."""

from locodet.demo.chain import run_demo

__all__ = ["run_demo"]
