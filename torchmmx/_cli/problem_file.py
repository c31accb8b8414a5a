"""The user's problem file, for a spawned worker that unpickles a class or a function from it."""

import os
from pathlib import Path

from .loading import PATH_VARIABLE, load_module

if PATH_VARIABLE in os.environ:
    load_module(Path(os.environ[PATH_VARIABLE]))  # which takes this module's place
