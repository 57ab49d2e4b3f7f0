"""Turns a PyTorch module into ONNX. Only a caller that holds a module imports this package."""
