"""schedule.csv, the blank readings.csv and the pictures. It formats, and never solves."""

from .blank import write_blanks
from .fit_json import fit_json
from .fit_picture import fit_picture
from .pictures import comparison_picture, design_png
from .schedule import write_schedule
