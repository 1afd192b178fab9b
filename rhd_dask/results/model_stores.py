"""How a monitoring run names its model, which the job's folder holds once for all its runs.

Nothing here is slow to import.
"""

import re

MODEL = "model_location"
"""The attribute of a run that has the path of its model's store, within the job's folder."""

MODELS = "models"
MODEL_PATH = re.compile(rf"{MODELS}/[0-9a-f]{{32}}\.zarr")
