"""What integration needs to know of each family and measurement: where to place nodes, and any closed forms.

Most functions here dispatch on the type of their first argument. The default is the general rule, so a new
family or measurement registers its own only where that is faster or more accurate.
"""
