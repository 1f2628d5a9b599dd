"""The packages of a wheel. Every other setting is in pyproject.toml.

pyproject.toml can find packages or list them, but not both, and det_configs/ is installed under a
name that no search would give it.
"""

from setuptools import find_namespace_packages, setup

CODE = ["locodet", "pretrain"]
CONFIGS = "locodet.det_configs"

setup(
    packages=[
        *find_namespace_packages(include=[*CODE, *(f"{name}.*" for name in CODE)]),
        CONFIGS,
        *(f"{CONFIGS}.{folder}" for folder in find_namespace_packages("det_configs")),
    ],
    package_dir={**{name: name for name in CODE}, CONFIGS: "det_configs"},
)
