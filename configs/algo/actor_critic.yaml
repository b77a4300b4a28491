# Keys and defaults: ActorCriticOptions in marl_rail/kinds/circuits/learners/actor_critic.py.
defaults:
  - actor_critic_schema
  - override /obs@_global_.obs: meet
