"""The parts of reading an ONNX network. `rigor.model.network` is the way in."""
