"""Views of the data for the studies whose units are more than rows: people in labs, animals and pools."""
