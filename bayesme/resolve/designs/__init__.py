"""From each design's own arguments to the specification and the data that all designs share."""
