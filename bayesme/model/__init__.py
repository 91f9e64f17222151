"""What a model is: its specification, its data, and the families and measurements that it is made of."""
