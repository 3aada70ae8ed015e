"""Pictures of a grid and of a result. They need matplotlib, but only once they are drawn."""

from forward_pp._plot.pictures import plot, plot_voltage, save_picture

__all__ = ["plot", "plot_voltage", "save_picture"]
