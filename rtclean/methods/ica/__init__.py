"""Independent component analysis that finds eye and muscle components by itself and subtracts them."""
