"""Engines that price a configuration. In their metrics, the cost stands in place of the loss."""
