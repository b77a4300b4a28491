name: vector
