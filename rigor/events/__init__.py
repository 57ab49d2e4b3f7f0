"""Certified event maps: time and state at a requirement's event, as Taylor models in the start."""

from rigor.events.maps import EventMap, event_map

__all__ = ["EventMap", "event_map"]
