"""From a problem as a user gives it to the bytes that a certificate holds, with help on the way."""
