"""Case-control studies whose exposure was assayed in pools."""
