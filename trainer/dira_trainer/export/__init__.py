"""From a step in torch to one ONNX file."""
