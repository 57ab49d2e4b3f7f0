"""Step control: the length, the orders, the clock and the aids of each step. It proves nothing."""
