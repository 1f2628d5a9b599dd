"""The contract of an evaluation (``contract.py``), and the one life of a run (``life.py``)."""
