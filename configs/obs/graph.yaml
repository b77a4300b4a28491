name: graph
# The most places that a train sees; null for 96.
nodes: null
