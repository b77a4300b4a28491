"""Export a trained network, and run it with nothing but torch.

python examples/export_policy.py RUN actor.pt2 [ENV]
"""

import sys

import torch

import marl_rail

# How many rows or nodes these compute depends on the observation's content, which torch.export cannot trace.
UNTRACEABLE = "graph", "rows", "attention", "gated"

source, path, env = [*sys.argv[1:], "station"][:3]
policy = marl_rail.load_policy(source)
assert isinstance(policy, marl_rail.TrainedPolicy)
options = policy.checkpoint.algo
is_untraceable = options.get("network") in UNTRACEABLE or policy.obs == "routes" or options.get("memory")
if is_untraceable or "actor" not in policy.modules():
    sys.exit(f"{source} cannot be exported. The networks layers, layer_norm and dilated can, if they have no memory.")

actions = policy.checkpoint.action_space
batch = marl_rail.batch_env(env, str(policy.obs), obs_options=policy.obs_options, actions=actions, size=64)
observations = torch.from_numpy(batch.observations).float()

actor = policy.modules()["actor"]
any_rows = ({0: torch.export.Dim("rows")},)
torch.export.save(torch.export.export(actor, (observations,), dynamic_shapes=any_rows), path)

# The last outputs score the actions. The mask is the caller's job.
scores = torch.export.load(path).module()(observations)[:, -batch.masks.shape[1] :]
chosen = scores.masked_fill(torch.from_numpy(batch.masks == 0), -torch.inf).argmax(dim=1)
agreed = chosen.numpy() == policy.choose(batch.observations, batch.masks)
print(f"Wrote {path}. It agrees with the policy on {agreed.sum()} of {len(agreed)} decisions.")
