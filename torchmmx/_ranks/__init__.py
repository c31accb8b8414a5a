"""Several processes of torch.distributed that make one call together.

group       the exchanges between them, and `Solo`, which stands in for a process that works alone
unanimity   giving them all the first rank's values and gradients
gpus        one GPU for each
torchrun    joining the group that torchrun has started
"""

from .group import SOLO, Group, RankError, group_for, in_group, is_first
from .torchrun import torchrun_group
from .unanimity import Collective, is_collective, make_unanimous, unanimous_set
