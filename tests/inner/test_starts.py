import torch

from torchmmx._inner import choose_starts


def test_the_top_of_every_cluster_is_a_start():
    generator = torch.Generator().manual_seed(0)
    centres = torch.cartesian_prod(*[torch.arange(6.0, dtype=torch.float64)] * 2)
    u = centres[:, None] + 0.01 * torch.randn(36, 15, 2, generator=generator)
    value = torch.rand(36, 15, generator=generator) + 0.5 * torch.arange(36)[:, None]
    chosen = choose_starts(u.flatten(0, 1), value.flatten(), 80)
    assert set(chosen.tolist()) >= set((15 * torch.arange(36) + value.argmax(1)).tolist())
