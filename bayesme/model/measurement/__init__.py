"""How readings arise from true values."""
