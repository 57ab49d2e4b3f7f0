"""The rule "rechart": flows on fresh boxes of states, composed into one over the starts."""
