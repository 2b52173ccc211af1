"""The process behind `show`. It is run as a file, which spares it the import of Bluesky."""

import sys


def main(picture: str, title: str) -> None:
    from matplotlib import pyplot

    pixels = pyplot.imread(picture)
    height, width = pixels.shape[:2]
    figure = pyplot.figure(title or "C-DASH", figsize=(11, 11 * height / width))
    if figure.canvas.required_interactive_framework is None:
        return
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(pixels)
    axes.set_axis_off()
    pyplot.show(block=False)
    print("shown", flush=True)
    pyplot.show()


if __name__ == "__main__":
    main(*sys.argv[1:])
