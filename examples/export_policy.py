"""Export a trained network, and run it with nothing but torch.

python examples/export_policy.py RUN actor.pt2
"""

import sys

import torch

import marl_rail

source, path = sys.argv[1:]
policy = marl_rail.load_policy(source, device="cpu")
batch = marl_rail.batch_env("station", str(policy.obs), obs_options=policy.obs_options, size=64)
observations = torch.from_numpy(batch.observations).float()

actor = policy.modules()["actor"]
any_rows = ({0: torch.export.Dim("rows")},)
torch.export.save(torch.export.export(actor, (observations,), dynamic_shapes=any_rows), path)

# The last outputs score the actions. The mask is the caller's job.
scores = torch.export.load(path).module()(observations)[:, -batch.masks.shape[1] :]
actions = scores.masked_fill(torch.from_numpy(batch.masks == 0), -torch.inf).argmax(dim=1)
agreed = actions.numpy() == policy.choose(batch.observations, batch.masks)
print(f"Wrote {path}. It agrees with the policy on {agreed.sum()} of {len(agreed)} decisions.")
