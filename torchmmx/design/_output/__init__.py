"""schedule.csv and the pictures. It formats, and never solves."""

from .pictures import comparison_picture, design_png
from .schedule import write_schedule
