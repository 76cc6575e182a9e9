"""The environments, one a file, and the machinery that puts a batched model behind Gymnasium's interfaces."""
