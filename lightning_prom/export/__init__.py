"""A network → a packed file, an ONNX file or a program for the engine; and back."""
