"""From a specification and its data to the arrays and the joint model that the engine takes."""
