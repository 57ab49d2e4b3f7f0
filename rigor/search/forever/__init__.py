"""The search for a claim for ever: the sets that runs return to, and how long to follow them."""
