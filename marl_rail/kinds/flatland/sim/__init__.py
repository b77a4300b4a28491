"""The rules of flatland-rl 4.3.0. All trains move together, so they bring a step of their own."""
