"""The proof rules, the certificate format and the checker. Trusted."""
