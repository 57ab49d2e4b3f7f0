"""The Python side of step control: saving its state, and the costs by which it chooses."""
