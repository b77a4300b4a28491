"""Read and write Flatland's levels and actions."""
