"""Our policies in a flatland-rl environment."""
