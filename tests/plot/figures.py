"""Drawing without pyplot, and reading a figure back."""

from matplotlib.figure import Figure


def new_axes():
    return Figure().subplots()


def bars(ax):
    names = [name.get_text() for name in ax.get_yticklabels()]
    return list(zip(names, [bar.get_width() for bar in ax.patches], strict=True))
