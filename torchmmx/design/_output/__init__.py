"""schedule.csv, the blank readings.csv and the pictures. It formats, and never solves."""

from .fit_files import fit_json, fit_picture
from .pictures import comparison_picture, design_png
from .tables import write_blanks, write_schedule
