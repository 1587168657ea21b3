"""Single links over gloo. Nothing else in fedcons touches `torch.distributed`."""
