"""A recipe applied to an image: what the widget and the command line share."""
