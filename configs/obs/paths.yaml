name: paths
route_costs: null
stops: null
