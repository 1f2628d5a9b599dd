"""The figures of Xiong, Ren and Urtasun, "LoCo: Local Contrastive Representation Learning" (2020).

Methods have the names that our recipes give them. Differences are computed, not copied: the paper
prints two of them swapped in its Table 3.
"""

from locodet.results.records.tasks import PaperTable

_R, _S, _P = "resnet50", "shufflenet50", "presnet50"
_APS, _TOP1 = ("bbox_ap", "mask_ap"), ("linear_top1",)
_IMAGENET = {"ImageNet": "probe"}

TABLE_1 = PaperTable(
    1,
    "The paper quotes the first five rows from other work.",
    _TOP1,
    _IMAGENET,
    [
        ("Local Aggregation", _R, None, 60.2),
        ("MoCo", _R, None, 60.6),
        ("PIRL", _R, None, 63.6),
        ("CPC v2", _R, None, 63.8),
        ("simclr", _R, 1000, 69.3),
        ("simclr", _R, 800, 69.8),
        ("gim", _R, 800, 64.7),
        ("loco", _R, 800, 69.5),
        ("simclr", _S, 800, 69.1),
        ("gim", _S, 800, 63.5),
        ("loco", _S, 800, 69.3),
    ],
)
TABLE_2 = PaperTable(
    2,
    "Frozen backbones. The paper does not say which of Cityscapes' two mask APs it gives.",
    _APS,
    {"COCO": "loco_coco_frozen", "Cityscapes": "loco_cityscapes_frozen"},
    [
        ("supervised", _R, None, 33.9, 31.3, 33.2, 27.1),
        ("simclr", _R, 100, 32.2, 29.9, 33.2, 28.6),
        ("gim", _R, 100, 27.7, 25.7, 30.0, 24.6),
        ("loco", _R, 100, 32.6, 30.1, 33.2, 28.4),
        ("simclr", _S, 100, 32.5, 30.1, 33.3, 28.0),
        ("gim", _S, 100, 27.3, 25.4, 29.1, 23.9),
        ("loco", _S, 100, 31.8, 29.4, 33.1, 27.7),
        ("simclr", _R, 800, 34.8, 32.2, 34.8, 30.1),
        ("gim", _R, 800, 29.3, 27.0, 30.7, 26.0),
        ("loco", _R, 800, 34.5, 32.0, 34.2, 29.5),
        ("simclr", _S, 800, 33.4, 30.9, 33.9, 28.7),
        ("gim", _S, 800, 28.9, 26.9, 29.6, 23.9),
        ("loco", _S, 800, 33.6, 31.2, 33.0, 28.1),
    ],
)
TABLE_3 = PaperTable(
    3,
    "Tuned backbones; means of five splits.",
    _APS,
    {"COCO-10K": "loco_coco_10k_finetune", "COCO-1K": "loco_coco_1k_finetune"},
    [
        ("random", _R, 0, 23.5, 22.0, 2.5, 2.5),
        ("supervised", _R, None, 26.0, 23.8, 10.4, 10.1),
        ("simclr", _R, 100, 25.6, 23.9, 11.3, 11.4),
        ("gim", _R, 100, 22.6, 20.8, 9.7, 9.6),
        ("loco", _R, 100, 26.1, 24.2, 11.7, 11.8),
        ("simclr", _R, 800, 27.2, 25.2, 13.9, 14.1),
        ("gim", _R, 800, 24.4, 22.4, 11.5, 11.7),
        ("loco", _R, 800, 27.8, 25.6, 13.9, 13.8),
    ],
)
TABLE_4 = PaperTable(
    4,
    "Decoders.",
    _TOP1,
    _IMAGENET,
    [
        ("simclr", _R, 100, 65.7),
        ("gim", _R, 100, 60.9),
        ("simclr (decoder=block)", _R, 100, 65.6),
        ("gim (decoder=block_no_downsampling)", _R, 100, 63.6),
        ("gim (decoder=block)", _R, 100, 65.1),
        ("gim (decoder=two_blocks)", _R, 100, 65.8),
        ("gim (decoder=stage)", _R, 100, 65.8),
        ("gim (decoder=full)", _R, 100, 65.8),
        ("simclr (mlp_layers=4)", _R, 100, 67.1),
        ("gim (mlp_layers=4)", _R, 100, 62.3),
        ("loco", _R, 100, 66.2),
        ("loco (mlp_layers=4)", _R, 100, 67.5),
    ],
)
TABLE_5 = PaperTable(
    5,
    'Sharing. The first row is the paper\'s "no sharing".',
    _TOP1,
    _IMAGENET,
    [
        ("gim (decoder=block)", _R, 100, 65.1),
        ("loco (sharing=upper_only)", _R, 100, 65.3),
        ("loco (sharing=soft, tying=0.0001)", _R, 100, 65.5),
        ("loco (sharing=soft, tying=0.001)", _R, 100, 66.0),
        ("loco (sharing=soft, tying=0.01)", _R, 100, 65.9),
        ("loco (sharing=one_block)", _R, 100, 64.8),
        ("loco (sharing=two_blocks)", _R, 100, 65.3),
        ("loco", _R, 100, 66.2),
    ],
)
TABLE_7 = PaperTable(
    7,
    "The paper's memory savings are 4.56 times for GIM and 2.76 for LoCo.",
    _TOP1,
    _IMAGENET,
    [("simclr", _P, 100, 66.8), ("gim", _P, 100, 52.6), ("loco", _P, 100, 66.6)],
)
