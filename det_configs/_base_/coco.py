# COCO 2017 instances, with a short side of 800 pixels and a long side of at most 1333.
data_root = "data/coco/"
# A run on data with other counts is recorded as a departure from the protocol.
expected_data = dict(train_images=118287, val_images=5000, val_classes=80)
# With a size, the run trains on a split of that many images. --split-seed sets the seed.
split = dict(size=None, seed=0)

train_dataloader = dict(
    batch_size=16,  # the whole batch, however many processes share it
    num_workers=4,
    sampler=dict(type="DefaultSampler", shuffle=True),
    batch_sampler=dict(type="GlobalBatchSampler"),
    dataset=dict(
        type="CocoDatasetByName",
        ann_file="annotations/instances_train2017.json",
        data_prefix=dict(img="train2017"),
        filter_cfg=dict(filter_empty_gt=True, min_size=32),
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="LoadAnnotations", with_mask=True),
            dict(type="Resize", scale=(1333, 800), keep_ratio=True),
            dict(type="RandomFlip", prob=0.5),
            dict(type="PackDetInputs"),
        ],
    ),
)
val_dataloader = dict(
    batch_size=1,  # padding to a neighbour's size would change the predictions
    num_workers=2,
    sampler=dict(type="DefaultSampler", shuffle=False),
    dataset=dict(
        type="CocoDatasetByName",
        ann_file="annotations/instances_val2017.json",
        data_prefix=dict(img="val2017"),
        test_mode=True,
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="Resize", scale=(1333, 800), keep_ratio=True),
            dict(type="PackDetInputs"),
        ],
    ),
)
val_evaluator = dict(type="ExactCocoMetric", scorer="hotcoco")
