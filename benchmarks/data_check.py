"""Time and memory of ``loco check-data`` on a set that repeats a small one up to a given size."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from locodet.data.layout import find_split

COCO_IMAGES = {"train": 118_287, "val": 5_000}


def write_repeated(
    source: Path, root: Path, share: float, images: dict[str, int] = COCO_IMAGES
) -> None:
    """Each image is a link under a new name, with a copy of its annotations."""
    (root / "annotations").mkdir(parents=True)
    for role, count in images.items():
        split = find_split(source, role)
        content = json.loads(split.annotation_file.read_bytes())
        originals = content["images"]
        objects = {
            o["id"]: [a for a in content["annotations"] if a["image_id"] == o["id"]]
            for o in originals
        }
        content.update(images=[], annotations=[])
        (root / role).mkdir()
        for key in range(round(share * count)):
            original = originals[key % len(originals)]
            (root / role / f"{key}.jpg").symlink_to(
                (split.image_folder / original["file_name"]).resolve()
            )
            content["images"].append({**original, "id": key, "file_name": f"{key}.jpg"})
            for item in objects[original["id"]]:
                number = len(content["annotations"]) + 1
                content["annotations"].append({**item, "id": number, "image_id": key})
        (root / f"annotations/{role}.json").write_text(json.dumps(content))


def check(root: Path, checkout: Path) -> tuple[float, float]:
    """The seconds and the peak gigabytes of the check, as the code in ``checkout`` does it."""
    command = [sys.executable, "-m", "locodet", "check-data", str(root)]
    started = time.perf_counter()
    process = subprocess.Popen(command, cwd=checkout, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("The check failed.")
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a small part of COCO")
    parser.add_argument("--share", type=float, default=0.1, help="of COCO's number of images")
    parser.add_argument("--checkouts", type=Path, nargs="+", default=[Path()], help="to compare")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # In another process, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_repeated, args.source, Path(folder), args.share).result()
        for checkout in args.checkouts:
            seconds, gigabytes = check(Path(folder), checkout)
            print(f"{checkout}: {seconds:.1f} s, {gigabytes:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
