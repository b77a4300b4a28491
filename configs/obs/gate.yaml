name: gate
route_costs: null
masked_costs: null
