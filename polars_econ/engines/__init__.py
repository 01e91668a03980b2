"""Table plans, the primitives over them, and the engines that run them."""
