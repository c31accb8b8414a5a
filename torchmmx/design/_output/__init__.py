"""schedule.csv, the blank readings.csv, fit.json and the pictures. Nothing here optimises."""

from .fit_files import fit_json, fit_picture
from .pictures import comparison_picture, design_png
from .tables import write_blanks, write_schedule
