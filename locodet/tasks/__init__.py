"""What the bundled evaluations measure, and how their results are read. No torch is imported."""

from locodet.tasks.classification import CLASSIFICATION
from locodet.tasks.detection import BOXES, MASKS
from locodet.tasks.segmentation import PIXELS, SEMANTIC

TASKS = (MASKS, BOXES, SEMANTIC, PIXELS, CLASSIFICATION)  # in the order of their tables
