"""Finding copies and near-equal frames by their content, in near-linear time.

As in pHash, an image is described by the low frequencies of a grey thumbnail. A k-d tree proposes
pairs, and the thumbnails' fine detail confirms them. The second step is needed where all images
have one layout, as photos of single leaves do.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from locodet.common.cache import Entry
from locodet.common.errors import UserError
from locodet.common.json_files import digest
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import read_thumbnail
from locodet.data.images.files import file_stats

_SIDE = 32  # of a thumbnail
_FREQUENCIES = 16  # along each side, that describe it
_KEY = 4  # the side of the square of numbers by which the tree knows it
_NEIGHBOURS, _REACH = 6, 0.9  # that the tree gives for each mirror image, and how far it looks
_LEAST_TEXTURE = 0.3  # the share of an image that must show something
_MOST_SYMMETRY = 0.9  # the share of its hash that mirrors may leave alone
_LEAST_COARSE, _LEAST_FINE = 0.8, 0.7  # correlations
_SHIFTS = np.arange(-2, 2.1, 0.25)  # in a thumbnail's pixels, by which a camera may have moved
_CHUNK = 1000  # images or pairs at a time
_MIRRORS = ((), (1,), (2,), (1, 2))  # the axes of (N, H, W) that each reverses


def find_copies(images: Sequence[Path]) -> np.ndarray:
    """(pairs, 2): the positions of images that show the same. Unchanged files are read once."""
    entry = Entry(["copies", digest([[*map(str, images)], file_stats(images)])])
    if known := entry.read():
        return np.frombuffer(known[1], np.int64).reshape(-1, 2)
    thumbnails = np.zeros((len(images), _SIDE, _SIDE), np.uint8)
    with (
        ThreadPoolExecutor(8) as pool,
        progress_bar("look for copies", len(images), unit="file", only_if_slow=True) as bar,
    ):
        for part in _chunks(len(images)):
            thumbnails[part] = list(pool.map(_grey_thumbnail, images[part]))
            bar.update(len(images[part]))
    pairs = alike_pairs(thumbnails)
    entry.write(None, pairs.astype(np.int64).tobytes())
    return pairs


def _grey_thumbnail(path: Path) -> np.ndarray:
    """The plain mean of the channels, which another hue changes less than it does the luminance."""
    try:
        return read_thumbnail(path, _SIDE).mean(2).round()
    except UserError:  # the checks name such a file
        return np.zeros((_SIDE, _SIDE))


def alike_pairs(thumbnails: np.ndarray) -> np.ndarray:
    """Do the same for (N, 32, 32) grey thumbnails. Many copies give a chain, and not all pairs."""
    from scipy.spatial import KDTree  # not at the top: it is slow to import

    hashes = np.zeros((len(thumbnails), _FREQUENCIES, _FREQUENCIES), np.float16)
    for part in _chunks(len(thumbnails)):
        hashes[part] = _hashes(thumbnails[part])
    textured = np.flatnonzero(hashes.any((1, 2)))
    keys = _keys(hashes[textured])
    # The tree would compare equal keys pair by pair, so it gets one of each.
    keys, firsts, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    indexed, tree = textured[firsts], KDTree(keys)
    pairs = [np.column_stack([textured, indexed[same.ravel()]])]
    slack = len(keys) ** (1 / 3) / 11  # an exact search would take quadratic time
    for axes in _MIRRORS:
        signs = _signs(axes)
        for part in _chunks(len(keys)):
            sought = keys[part] * signs[:_KEY, :_KEY].ravel()
            distances, found = tree.query(
                sought, _NEIGHBOURS, eps=slack, distance_upper_bound=_REACH, workers=-1
            )
            rows, columns = np.nonzero(np.isfinite(distances))
            a, b = indexed[part][rows], indexed[found[rows, columns]]
            is_near = (a != b) & ((hashes[a] * signs * hashes[b]).sum((1, 2)) >= _LEAST_COARSE)
            a, b = a[is_near], b[is_near]
            is_same = _fine_likeness(np.flip(thumbnails[a], axes), thumbnails[b]) >= _LEAST_FINE
            pairs.append(np.column_stack([a[is_same], b[is_same]]))
    every = np.sort(np.concatenate(pairs), axis=1)
    return np.unique(every[every[:, 0] != every[:, 1]], axis=0)


def _hashes(thumbnails: np.ndarray) -> np.ndarray:
    """(N, 16, 16) cosine coefficients of unit length. Zeros for a dark or blank image.

    Such an image shows little, or only something symmetric, such as the rim of a lens.
    """
    from scipy.fft import dctn

    detail, contrast = _detail(thumbnails, blur=2)
    floor = 1 + 0.25 * detail.std((1, 2), keepdims=True)  # in shades of grey
    spectrum = dctn(detail / (contrast + floor), axes=(1, 2))
    hashes = _unit(spectrum[:, 1 : _FREQUENCIES + 1, 1 : _FREQUENCIES + 1])
    is_symmetric = np.square(hashes[:, 1::2, 1::2]).sum((1, 2)) > _MOST_SYMMETRY
    hashes[is_symmetric | ((contrast > floor).mean((1, 2)) < _LEAST_TEXTURE)] = 0
    return hashes


def _keys(hashes: np.ndarray) -> np.ndarray:
    """(N, 16) for the tree: sums of the lower frequencies, each of which a mirror treats alike."""
    blocks = hashes[:, : 2 * _KEY, : 2 * _KEY].astype(np.float32).reshape(-1, 2, _KEY, 2, _KEY)
    return _unit(blocks.sum((1, 3))).reshape(-1, _KEY**2)


def _fine_likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlation of each pair of thumbnails' fine detail, at the shift that suits it best."""
    spectra = []
    for thumbnails in (first, second):
        detail, contrast = _detail(thumbnails, blur=0.7)
        floor = 0.5 + 0.1 * detail.std((1, 2), keepdims=True)
        spectra.append(np.fft.fft2(_unit(detail / (contrast + floor))) / _SIDE)
    waves = np.exp(2j * np.pi * _SHIFTS[:, None] * np.fft.fftfreq(_SIDE))
    return (waves @ (spectra[0] * spectra[1].conj()) @ waves.T).real.max((1, 2))


def _detail(thumbnails: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """What a blur removes, and its size around each pixel. Their ratio ignores the brightness."""
    from scipy.ndimage import gaussian_filter

    grey = thumbnails.astype(np.float32)
    detail = grey - gaussian_filter(grey, blur, axes=(1, 2))
    for axis in (1, 2):  # whole rows and columns, such as the edges of a letterbox, tell nothing
        detail -= np.median(detail, axis, keepdims=True)
    return detail, np.sqrt(gaussian_filter(detail**2, max(blur, 1.5), axes=(1, 2)))


def _signs(axes: tuple[int, ...]) -> np.ndarray:
    """What a hash is multiplied by if its image is reversed along these axes."""
    odd = np.where(np.arange(1, _FREQUENCIES + 1) % 2, -1, 1).astype(np.float32)
    rows, columns = (odd if axis in axes else np.ones_like(odd) for axis in (1, 2))
    return np.outer(rows, columns)


def _unit(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.float32)
    return values / np.maximum(np.linalg.norm(values, axis=(1, 2), keepdims=True), 1e-6)


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
