"""Stacks of recurrent layers on torch's fused kernels and on ONNX's nodes, all on real tensors."""
