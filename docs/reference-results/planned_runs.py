"""The runs of four studies, and how each is judged. run.py runs them.

This was committed before the first of them. Every run is reported. A change of a protocol voids all
of its runs.

Every score is on the validation images that share no group with a training image, as ``loco rank``
finds those groups. Intervals and verdicts are that command's, on those images.

``ranked/``: the reference results, under the protocols that ``loco rank`` picks on CPUs.

- Four backbones have three seeds, and are ranked on each set. ViT-B has one, and gets no verdict.
- The probe is called a stand-in for detection only if it orders the four pretrained backbones with
  a Kendall's tau of 0.8 or more, both on the facades and on the nuclei.

``adapted/``: does LoCo on unlabelled images help a published backbone?

- The unlabelled images are a set's own training images. No validation image is among them.
- The recipe is ``loco_adapt`` with seed 0, and its ``encoder_rate`` is the one that the trials of
  ``benchmarks.protocol_values`` choose. The batch is 16, so that 20 epochs of these small sets are
  300 and 500 steps. The nuclei have the views for microscopy. The precision is mixed, with
  bfloat16, on a CPU that has its instructions.
- Each adapted backbone has three detectors, and is ranked against its source's in ``ranked/``.
- The verdict is "helped" or "harmed" if the 95% interval of the gap excludes zero. That covers the
  detectors' seeds and the images, but not the adaptation's seed. All four verdicts are published.

``changed/``: does a costlier protocol give the same order?

- Each run has seed 0, and one of the ``CHANGES``.
- Each gap is to the backbone that is best in ``ranked/``, and is shown beside the gap there.
- A verdict of "behind" is reversed if, under any change, that backbone's score is the higher one,
  by however little. Then the protocol is mended, or the verdict is made to allow for it.

``methods/``: LoCo, GIM and SimCLR, with three seeds of pretraining.

- The recipe is docs/study/photos.yaml, in float32 so that any CPU can run it. The unlabelled images
  are the training photos of the facades and of COCO-mini.
- Each checkpoint has one detector, with its own seed. So an interval covers the pretraining, the
  detector's training and the images. The untrained network has the same three seeds.
- The paper's claim is that GIM is behind SimCLR and LoCo, and that LoCo is not behind SimCLR. Each
  of these three parts is reported by its verdict. "Cannot tell" is not called equal.
"""

from typing import NamedTuple

from locodet.sweep.plan import BackboneEntry

RESNET, RESNET_50 = "hf://timm/resnet18.a1_in1k", "hf://timm/resnet50.a1_in1k"
DINO, VIT = "hf://facebook/dinov2-small", "hf://google/vit-base-patch16-224"
UNTRAINED = "random:resnet18"
MASKS, BOXES, PROBE = "loco_rank_cpu_masks", "loco_rank_cpu_boxes", "rank_cpu"

RANKED = (RESNET, DINO, UNTRAINED, RESNET_50)
METHODS = ("simclr", "gim", "loco")
SEEDS = (0, 1, 2)
BENCHMARKS = {  # by folder: the set, and the protocol
    "facades": ("facades", MASKS),
    "nuclei": ("nuclei", MASKS),
    "aquarium": ("aquarium", BOXES),
    "facades-probe": ("facades", PROBE),
    "nuclei-probe": ("nuclei", PROBE),
    "leaves-probe": ("leaves", PROBE),
}
VIEWS = {"facades": "photo", "nuclei": "microscopy"}  # of the sets that backbones are adapted to
FEW_IMAGES = ("--cfg-options", "train_images=40")
LARGER_IMAGES = ("--cfg-options", "image_size=448")
MORE_STEPS = ("--cfg-options", "steps=7200")
CHANGES = {  # the protocol has 2,400 steps, a rate of 0.001, 32 channels and an fc of 256
    "lower-rate": ["optim_wrapper.optimizer.lr=0.00033"],
    "higher-rate": ["optim_wrapper.optimizer.lr=0.003"],
    "longer": ["steps=7200"],
    "wider": [
        "model.neck.out_channels=128",
        "model.rpn_head.in_channels=128",
        "model.rpn_head.feat_channels=128",
        "model.roi_head.bbox_roi_extractor.out_channels=128",
        "model.roi_head.bbox_head.in_channels=128",
        "model.roi_head.bbox_head.fc_out_channels=1024",
        "model.roi_head.mask_roi_extractor.out_channels=128",
        "model.roi_head.mask_head.in_channels=128",
        "model.roi_head.mask_head.conv_out_channels=128",
    ],
}


class ReferenceRun(NamedTuple):
    group: str
    data: str
    protocol: str
    source: str  # a backbone, or one of METHODS, which is pretrained first
    options: tuple[str, ...] = ()
    seed: int = 0
    is_adapted: bool = False  # to the set's training images, first

    @property
    def name(self) -> str:
        return f"{self.group}/{BackboneEntry(source=self.source).folder}/seed{self.seed}"


PLANNED = [
    *(
        ReferenceRun(f"ranked/{folder}", data, protocol, source, seed=seed)
        for folder, (data, protocol) in BENCHMARKS.items()
        for source in (*RANKED, VIT)
        for seed in (SEEDS if source in RANKED else SEEDS[:1])
    ),
    *(
        ReferenceRun(f"adapted/{data}", data, MASKS, source, seed=seed, is_adapted=True)
        for data in VIEWS
        for source in (RESNET, DINO)
        for seed in SEEDS
    ),
    *(
        ReferenceRun(f"changed/{data}/{change}", data, MASKS, source, ("--cfg-options", *options))
        for data in ("facades", "nuclei")
        for source in RANKED
        for change, options in CHANGES.items()
    ),
    *(
        ReferenceRun("methods", "facades", MASKS, source, seed=seed)
        for seed in SEEDS
        for source in (*METHODS, "random:resnet18-w16")
    ),
]

# Runs with seed 0 alone, which are scored on all validation images, and set beside that seed in
# ranked/. They show what the protocols gain over the quick ones, how they cope with few images and
# with large ones, and what tuning adds.
SINGLE = [
    *(
        ReferenceRun(f"single/{data}-quick", data, protocol, source)
        for data, protocol, sources in (
            ("facades", "loco_quick_frozen", (RESNET, DINO, VIT)),
            ("nuclei", "loco_quick_frozen", (RESNET, DINO)),
            ("aquarium", "loco_quick_boxes", (RESNET, DINO)),
        )
        for source in sources
    ),
    ReferenceRun("single/mosaics", "mosaics", MASKS, RESNET),
    *(
        ReferenceRun("single/facades-40", "facades", MASKS, source, FEW_IMAGES)
        for source in (RESNET, UNTRAINED)
    ),
    *(
        ReferenceRun(f"single/{data}-tuned", data, f"{MASKS}_finetune", source)
        for data in ("facades", "nuclei")
        for source in (RESNET, DINO)
    ),
    # Why is ViT-B's mask AP on the nuclei no higher than the untrained ResNet's? If its weights
    # are put to use, it beats an untrained ViT-B. If its patches are too coarse for these objects,
    # it loses more than that ResNet when the images are smaller, and gains more when they are
    # larger. No setting is chosen from these.
    ReferenceRun("single/nuclei", "nuclei", MASKS, f"random:{VIT}"),
    *(
        ReferenceRun(
            f"single/nuclei-{side}",
            "nuclei",
            MASKS,
            source,
            ("--cfg-options", f"image_size={side}"),
        )
        for side in (256, 448)
        for source in (VIT, UNTRAINED)
    ),
    # Does the nuclei's verdict on DINOv2 depend on the side too?
    *(
        ReferenceRun("single/nuclei-448", "nuclei", MASKS, source, LARGER_IMAGES)
        for source in (DINO, RESNET)
    ),
    # Why does the untrained network score nothing on the aquarium? If the run is too short for
    # such features, three times the steps raise its score.
    ReferenceRun("single/aquarium-longer", "aquarium", BOXES, UNTRAINED, MORE_STEPS),
]
