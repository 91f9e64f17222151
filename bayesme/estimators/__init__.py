"""The methods of fitting: the likelihood's own, and a folder of published ones for each kind of study."""
