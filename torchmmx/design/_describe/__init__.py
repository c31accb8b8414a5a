"""What users write and store: experiments, their variables, designs and design.json."""

from .blocks import (
    HORIZON,
    LIMIT_TOLERANCE,
    SAMPLES,
    WEIGHTS,
    Block,
    Breach,
    Values,
    control_keys,
    dose_key,
    horizon_range,
    is_sample_key,
    outside,
    switch_times,
)
from .designs import AnyDesign, Design, Designs, StaticDesign, as_designs, as_dict
from .experiment import AnyExperiment, Experiment, StaticExperiment, blocks_of, response_names
from .files import load, save, write_text
from .header import SUBJECT, TIME, Columns
from .matching import (
    Numbers,
    as_design,
    as_run,
    as_values,
    broken_limits,
    is_outlandish,
    matched,
    of_experiment,
    repeated,
    why_meaningless,
)
from .noise import Noise, lognormal_effects, placed, variability_root
from .readings import MAX_ROWS, Readings, is_unfilled, read_readings
from .records import DoseRecord
from .variables import DOSE_PARTS, MOST_ENTRIES, MOST_PARAMETERS, Dose, Free, Piecewise, Samples
