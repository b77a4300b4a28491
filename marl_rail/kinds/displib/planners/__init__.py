"""The search on a DISPLIB problem, where a plan is an order of trains at each resource."""
