"""The search's choices for the wide flow."""
