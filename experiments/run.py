"""Run the experiments, and draw their figures into `figures/`."""

import argparse
import importlib
import time
from collections.abc import Sequence

import output
from PIL import Image

EXPERIMENTS = (
    "phase_portraits",
    "periods",
    "unperturbed_map",
    "perturbed_map",
    "melnikov_functions",
    "fourth_order",
    "newton",
    "one_third",
    "two_thirds",
    "resonances",
    "tuning",
    "ince_strutt",
    "stability_chart",
    "tangle",
    "rotation_numbers",
    "attractor",
    "basins",
    "response",
)
IMAGES = output.FOLDER.parent / "docs" / "images"
# The figures that the manual shows, by the experiment that draws them.
IN_DOCS = {
    "resonances": "resonances",
    "one_third": "one-third-branch",
    "fourth_order": "fourth-order-law",
    "tangle": "tangle",
    "response": "response",
}


def publish(name: str) -> None:
    """Copy a figure into the manual, with few colours so that the file is small."""
    IMAGES.mkdir(parents=True, exist_ok=True)
    with Image.open(output.FOLDER / f"{name}.png") as image:
        small = image.convert("RGB").quantize(32, Image.Quantize.FASTOCTREE)
    # Quantising averages the background with its neighbours, which would leave it grey.
    small.putpalette([255 if level > 250 else level for level in small.getpalette() or []])
    small.save(IMAGES / f"{name}.png", optimize=True)
    print(f"wrote docs/images/{name}.png")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default every experiment")
    parser.add_argument("--docs", action="store_true", help="redraw the images in docs/images/")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")

    for name in args.names or (IN_DOCS if args.docs else EXPERIMENTS):
        print(f"== {name}", flush=True)
        start = time.perf_counter()
        output.main(importlib.import_module(name).run)
        if args.docs and name in IN_DOCS:
            publish(IN_DOCS[name])
        print(f"took {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
