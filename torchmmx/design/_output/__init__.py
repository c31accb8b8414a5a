"""schedule.csv, the pictures and report.txt. It formats, and never solves."""

from .schedule import write_schedule

__all__ = ["write_schedule"]
