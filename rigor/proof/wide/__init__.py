"""The wide flow: a way of advancing with low degree and many shared error symbols."""
