"""All that runs beside flatland-rl: our policies in its environment, and the replay of a file of actions."""
