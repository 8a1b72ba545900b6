"""Provides the controls of the widgets: fields for settings, lists of layers, their layout, and messages."""
