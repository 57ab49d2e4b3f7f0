LINKED: bool
