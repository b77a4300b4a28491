name: paths
route_costs: null
